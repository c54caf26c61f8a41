package storetest

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

// NewTwoVersionRig has each key's older version in one table, and its later one in another.
func NewTwoVersionRig(t *testing.T, keys int) *Rig {
	r := NewRig(t, store.Options{Memory: 64 << 20})
	random := rand.New(rand.NewPCG(1, 1))
	for _, version := range []string{"old", "new"} {
		for i := range keys {
			r.Set(SpecimenKey(i), fmt.Sprintf("%s%x", version, random.Uint64()))
		}
		must(t, r.FlushMemtable())
		if version == "old" {
			must(t, r.Compact(t.Context(), store.Span{}))
		}
	}
	must(t, r.Close())
	return r
}

// SpecimenKey returns the key of a numbered item.
func SpecimenKey(i int) string { return fmt.Sprintf("key%05d", i) }

// ScanAll returns the items of a specimen.
func (r *Rig) ScanAll() (map[string]string, error) {
	snapshot, _, err := r.Snapshot()
	must(r.T, err)
	all := map[string]string{}
	err = snapshot.Scan(store.Span{From: []byte("key"), To: []byte("kez")}, func(key []byte, it *store.Item) bool {
		all[string(key)] = string(it.Value)
		return true
	})
	must(r.T, snapshot.Close())
	return all, err
}

// LargeValue returns size bytes that differ for each name.
func LargeValue(name string, size int) string {
	return strings.Repeat(name+",", size/len(name)+1)[:size]
}
