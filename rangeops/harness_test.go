package rangeops_test

import (
	"fmt"
	"testing"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// rig is a store whose steps a test can count and interrupt.
type rig struct {
	*store.DB
	t   testing.TB
	dir string

	// beforeStep, if set, runs before each step, and may fail it.
	beforeStep func() error
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, dir: t.TempDir()}
	r.open()
	t.Cleanup(func() { must(t, r.Close()) })
	return r
}

func (r *rig) open() {
	_, benchmark := r.t.(*testing.B) // no test crashes the store, so only a benchmark waits for the disk
	db, err := store.Open(r.dir, store.Options{Memory: 64 << 20, HotMemory: 64 << 10, NoSync: !benchmark})
	must(r.t, err)
	r.DB = db
}

func (r *rig) restart() {
	must(r.t, r.Close())
	r.open()
}

func (r *rig) Step(fn func(store.Step) error) (store.Commit, error) {
	if r.beforeStep != nil {
		if err := r.beforeStep(); err != nil {
			return 0, err
		}
	}
	return r.DB.Step(fn)
}

func (r *rig) set(key, value string) {
	_, err := r.Write(&store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value)}, new(store.Item))
	must(r.t, err)
}

func keyOf(i int) string { return fmt.Sprintf("k%07d", i) }

func (r *rig) fill(n int, value string) {
	for i := range n {
		r.set(keyOf(i), value)
	}
}

// tally counts the items that hold each value.
func (r *rig) tally() map[string]int {
	counts := map[string]int{}
	if err := rangeops.Get(r, rangeops.Query{}, func(_ []byte, it *store.Item) bool {
		counts[string(it.Value)]++
		return true
	}); err != nil {
		r.t.Error(err)
	}
	return counts
}

func increment() rangeops.Request {
	return rangeops.Request{Change: store.Change{Op: store.OpIncr, Delta: 1}}
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}
