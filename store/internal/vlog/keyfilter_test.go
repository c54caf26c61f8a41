package vlog

import (
	"fmt"
	"testing"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

func (r *rig) countAll(c *Count) {
	_, err := index.Scan(r.config.DB, nil, nil, func(key []byte, it *record.Item, _ int) bool {
		c.Add(key, it)
		return true
	})
	must(r.t, err)
}

func (r *rig) expectAllowed(keys ...string) {
	r.t.Helper()
	for _, key := range keys {
		if may, _ := r.MayHave([]byte(key)); !may {
			r.t.Errorf("the filter denies %q", key)
		}
	}
}

func TestFilterDeniesOnlyAbsentKeys(t *testing.T) {
	r := newRig(t)
	r.config.FilterSize = 1 << 20
	r.put("before", "v")
	r.put("deleted", "v")
	r.delete("deleted")
	r.expectAllowed("before")

	overtaken := r.BeginCount()
	r.countAll(overtaken)
	count := r.BeginCount()
	r.countAll(count)
	r.put("during", large("d"))
	overtaken.Finish()
	r.expectAllowed("before", "during")
	count.Finish()
	r.put("after", "v")
	r.expectAllowed("before", "during", "after")
	for _, key := range []string{"deleted", "never"} {
		if may, informed := r.MayHave([]byte(key)); may || !informed {
			t.Errorf("the filter allows %q", key)
		}
	}
}

func TestFilterDoesNotHideAnImport(t *testing.T) {
	r := newRig(t)
	r.config.FilterSize = 1 << 10
	r.BeginCount().Finish()
	i := r.BeginImport()
	tables := r.table(i, "a")
	straddling := r.BeginCount()
	must(t, i.Ingest(t.Context(), tables))
	i.End()
	straddling.Finish()
	r.expectAllowed("a")
}

func TestOverfullFilterSaysSo(t *testing.T) {
	r := newRig(t)
	r.config.FilterSize = 8
	r.BeginCount().Finish()
	for i := range 100 {
		r.put(fmt.Sprint(i), "v")
	}
	if _, informed := r.MayHave([]byte("never")); informed {
		t.Error("one word speaks for 100 keys")
	}
}
