package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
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

// Import is a source on its way into a data directory.
type Import struct {
	Source Source
	Again  string      // the command that runs it again
	Report func(int64) // is told of the items' bytes

	native *bool // set by the first item, if the source is Cairn's own dump
}

// migrationNote follows the command in the mark of a migration, which an import of
// Cairn's own dump does not finish.
const migrationNote = "\nmigration"

// migrates reports whether the source is another server's data.
func (i Import) migrates() bool { return i.native == nil || !*i.native }

// Load stores the items over any with the same keys, so it can be run again
// after an interruption. expired counts those that it left out because their time
// has passed. A new directory, and any that a migration has begun to fill, is
// marked until the import has finished.
func (i Import) Load(ctx context.Context, dir string, options store.Options) (totals Totals, expired uint64, err error) {
	_, err = os.Stat(filepath.Join(dir, "FORMAT"))
	fresh := errors.Is(err, fs.ErrNotExist)
	if fresh {
		if err := mark(dir, ImportingFile, i.Again); err != nil {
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
	go func() { done <- errors.Join(i.fill(ctx, dir, db, &totals, &expired), db.Close()) }()
	select {
	case <-db.Failed():
		return Totals{}, 0, db.Err()
	case err = <-done:
	}
	if err == nil && i.migrates() {
		err = mark(dir, ImportedFile, i.Again)
	}
	if pending, _ := os.ReadFile(filepath.Join(dir, ImportingFile)); err == nil && (i.migrates() || !bytes.Contains(pending, []byte(migrationNote))) {
		err = os.RemoveAll(filepath.Join(dir, ImportingFile))
	}
	return totals, expired, err
}

func (i Import) fill(ctx context.Context, dir string, db *store.DB, totals *Totals, expired *uint64) error {
	// Neither a change that is under way nor a delayed flush may reach the new items.
	if _, paused := rangeops.Resume(db); len(paused) > 0 {
		return paused[0].Err
	}
	if seconds := maps.Collect(db.Stats(store.StatsSettings))["flush_in"]; seconds != "0" {
		return fmt.Errorf("a delayed flush_all would remove the items in %s s: import after that, or into a new directory", seconds)
	}
	var it store.Item
	return i.Source(func(c *store.Change) error {
		if c.Expiry != store.Never && c.Expiry <= db.Now() {
			*expired++
			return ctx.Err()
		}
		if totals.Items == 0 && i.migrates() {
			if err := mark(dir, ImportingFile, i.Again+migrationNote); err != nil {
				return err
			}
		}
		if _, err := db.Write(c, &it); err != nil {
			return err
		}
		i.Report(totals.add(c.Key, c.Value))
		return ctx.Err()
	})
}
