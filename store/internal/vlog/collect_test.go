package vlog

import (
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

func TestMoveUndoesNoCommitThatCameAfterCurrent(t *testing.T) {
	flagged := (&record.Item{Flags: 7}).AppendHeader(nil)
	for name, c := range map[string]struct {
		change func(r *rig)
		value  string
		flags  uint32
	}{
		"nothing":     {func(*rig) {}, large("a"), 0},
		"large value": {func(r *rig) { r.put("a", large("n")) }, large("n"), 0},
		"small value": {func(r *rig) { r.put("a", "n") }, "n", 0},
		"delete":      {func(r *rig) { r.delete("a") }, missing, 0},
		"flush_all":   {func(r *rig) { must(r.t, r.Write(index.DeleteAll)) }, missing, 0},
		"amendment": {func(r *rig) {
			must(r.t, r.Write(func(b *pebble.Batch) error { return index.Amend(b, []byte("a"), flagged) }))
		}, large("a"), 7},
		"delete beside a large value": {func(r *rig) {
			must(r.t, r.Write(func(b *pebble.Batch) error {
				must(r.t, index.Put(b, []byte("b"), flagged, []byte(large("b"))))
				return index.Delete(b, []byte("a"))
			}))
		}, missing, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.put("a", large("a"))
			must(t, r.Collect(t.Context(), 1, func(all []Entry) error {
				current, err := r.Current(all)
				must(t, err)
				c.change(r)
				return r.Move(current)
			}))
			r.expectFile(1, false)
			r.expect("a", c.value)
			if it, _ := r.item("a"); it.Flags != c.flags {
				t.Errorf("its flags are %d, want %d", it.Flags, c.flags)
			}
		})
	}
}
