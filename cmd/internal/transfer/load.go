package transfer

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// Rehearse reads a source to its end, to find any damage before anything is changed.
func Rehearse(ctx context.Context, source Source, report func(int64)) error {
	return source(func(c *store.Change) error {
		report(int64(len(c.Key) + len(c.Value)))
		return ctx.Err()
	})
}

// Load stores a source's items in a data directory, over any with the same keys.
// So it can be run again after an interruption. expired counts those that it
// left out because their time has passed.
//
// A directory that it makes is marked until the import has finished, with again,
// the command that finishes it.
func Load(ctx context.Context, dir string, options store.Options, source Source, again string, report func(int64)) (totals Totals, expired uint64, err error) {
	_, err = os.Stat(filepath.Join(dir, "FORMAT"))
	fresh := errors.Is(err, fs.ErrNotExist)
	if fresh {
		if err := mark(dir, ImportingFile, again); err != nil {
			return totals, 0, err
		}
	}
	// Close makes the writes durable, and nothing will read them from memory.
	options.NoSync, options.HotMemory, options.Evict, options.LogDir = true, 4<<10, false, ""
	db, err := store.Open(dir, options)
	if err != nil {
		if fresh {
			err = errors.Join(err, os.Remove(filepath.Join(dir, ImportingFile)))
		}
		return totals, 0, err
	}
	done := make(chan error, 1)
	go func() {
		// A change that is under way must not reach the new items.
		if _, paused := rangeops.Resume(db); len(paused) > 0 {
			done <- errors.Join(paused[0].Err, db.Close())
			return
		}
		var it store.Item
		done <- errors.Join(source(func(c *store.Change) error {
			if c.Expiry != store.Never && c.Expiry <= db.Now() {
				expired++
				return ctx.Err()
			}
			if _, err := db.Write(c, &it); err != nil {
				return err
			}
			report(totals.add(c.Key, c.Value))
			return ctx.Err()
		}), db.Close())
	}()
	select {
	case <-db.Failed():
		return Totals{}, 0, db.Err()
	case err := <-done:
		if err == nil {
			err = errors.Join(mark(dir, ImportedFile, again), os.RemoveAll(filepath.Join(dir, ImportingFile)))
		}
		return totals, expired, err
	}
}
