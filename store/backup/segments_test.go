package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

const largeSize = 4000

func openLive(t *testing.T, dir string) *store.DB {
	db, err := store.Open(dir, store.Options{Memory: store.MinMemory, SegmentSize: 64 << 10})
	must(t, err)
	t.Cleanup(func() { _ = db.Close() }) // a test may have closed it
	return db
}

func largeItem(i int, version int64) *store.Change {
	return &store.Change{Op: store.OpSet, Key: fmt.Appendf(nil, "v%03d", i), Value: bytes.Repeat(fmt.Appendf(nil, "%06d%04d", version, i), largeSize/10)}
}

// putLarge stores the items from one number up to another.
func putLarge(t *testing.T, db *store.DB, from, to int, version int64) {
	for i := from; i < to; i++ {
		if _, err := db.Write(largeItem(i, version), new(store.Item)); err != nil {
			t.Error(err)
		}
	}
}

func backUp(t *testing.T, db *store.DB, dest string) Result {
	t.Helper()
	path, remove, err := db.Checkpoint(t.Context())
	must(t, err)
	image, lock, err := store.OpenImage(path)
	must(t, err)
	result, err := ToDir(t.Context(), image, dest, nil)
	must(t, errors.Join(err, lock.Close(), remove()))
	return result
}

func TestSecondBackupCopiesLittleMoreThanWhatWasWrittenSince(t *testing.T) {
	t.Parallel()
	db, dest := openLive(t, t.TempDir()), t.TempDir()
	putLarge(t, db, 0, 200, 1)
	first := backUp(t, db, dest)
	putLarge(t, db, 195, 205, 2)
	must(t, db.Compact(t.Context(), store.Span{}))
	if second := backUp(t, db, dest); first.Copied < 200*largeSize || second.Items != 205 || second.Copied > 15*largeSize {
		t.Errorf("the backups were %+v and %+v", first, second)
	}
}

func TestBackupDuringWritesAndCollectionRestores(t *testing.T) {
	t.Parallel()
	const items, rewritten = 40, 20
	db, dest := openLive(t, t.TempDir()), t.TempDir()
	putLarge(t, db, 0, items, 0)
	ctx, stop := context.WithCancel(t.Context())
	var busy sync.WaitGroup
	defer busy.Wait()
	defer stop()
	var version atomic.Int64 // that every rewritten item has reached
	collected := make(chan struct{})
	busy.Go(func() {
		for ctx.Err() == nil {
			putLarge(t, db, 0, rewritten, version.Load()+1)
			version.Add(1)
			for _, s := range db.Segments() {
				if err := db.Collect(context.WithoutCancel(ctx), s.Number, nil); err != nil {
					t.Error(err)
				}
			}
			select {
			case collected <- struct{}{}:
			default:
			}
		}
	})
	for range 2 {
		<-collected
		least, dir := version.Load(), t.TempDir()
		backUp(t, db, dest)
		_, err := Restore(t.Context(), dest, dir, nil)
		must(t, err)
		restored := openLive(t, dir)
		for i := range items {
			var it store.Item
			_, err := restored.Get(largeItem(i, 0).Key, &it)
			must(t, err)
			got, err := strconv.ParseInt(string(it.Value[:6]), 10, 64)
			if err != nil || !bytes.Equal(it.Value, largeItem(i, got).Value) || i < rewritten && got < least {
				t.Fatalf("item %d is %.20q, want version %d or later", i, it.Value, least)
			}
		}
	}
}

func TestVerifyNamesADamagedOrMissingSegment(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	db := openLive(t, dir)
	putLarge(t, db, 0, 3, 1)
	putLarge(t, db, 0, 1, 2)
	must(t, db.Close())
	file := filepath.Join(dir, "log", "000001")
	whole, err := os.ReadFile(file)
	must(t, err)
	flipped := func(at int) []byte {
		p := bytes.Clone(whole)
		p[at] ^= 1
		return p
	}
	for name, content := range map[string][]byte{
		"header": flipped(20), "dead value": flipped(1000), "live value": flipped(3 * largeSize / 2), "short": whole[:len(whole)/2],
	} {
		must(t, os.WriteFile(file, content, 0o600))
		if _, err := Check(t.Context(), dir, nil); err == nil || !strings.Contains(err.Error(), "damaged file "+file) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	must(t, os.Remove(file))
	if _, err := Check(t.Context(), dir, nil); err == nil || !strings.Contains(err.Error(), "missing file "+file) {
		t.Errorf("got %v", err)
	}
}
