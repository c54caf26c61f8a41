package store_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

func TestSnapshotIsEndedWhenWritesNeedItsRoom(t *testing.T) {
	t.Parallel()
	r := newRigInDir(t, t.TempDir(), store.Options{Memory: store.MinMemory, MaxDisk: store.MinDisk, NoSync: true})
	r.Set("first", "v")
	old, _, err := r.Snapshot()
	must(t, err)
	scan := func(s store.Snapshot) error {
		return s.Scan(store.Span{}, func([]byte, *store.Item) bool { return false })
	}
	r.AgeSnapshots()
	for i := 0; !r.Usage().Full; i++ {
		must(t, scan(old))
		if _, err := r.Write(&store.Change{Op: store.OpSet, Key: []byte(fmt.Sprintf("key%05d", i)), Value: make([]byte, 1<<20)}, new(store.Item)); !errors.Is(err, store.ErrNoSpace) {
			must(t, errors.Join(err, r.FlushMemtable()))
		}
	}
	if err := scan(old); !errors.Is(err, store.ErrSnapshotEnded) {
		t.Fatalf("got %v", err)
	}
	must(t, r.AwaitSnapshots(t.Context()))
	must(t, old.Close())

	// One that keeps nothing from being freed is left alone, however full the store is.
	harmless, _, err := r.Snapshot()
	must(t, err)
	r.AgeSnapshots()
	r.Usage()
	must(t, errors.Join(scan(harmless), harmless.Close()))
	r.expectStats(store.StatsGeneral, map[string]string{"range_reads_ended": "1", "disk_full": "1"})
}
