package transfer

import (
	"bytes"
	"cmp"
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

// Import is a source on its way into a data directory or a running server.
type Import struct {
	Source       Source
	Report       func(int64) // is told of the items' bytes
	KeepExisting bool        // whether a key that has an item is left alone

	// These are for a data directory.
	Again    string   // the command that runs it again
	Replace  bool     // whether the directory's items are removed first
	Baseline Baseline // of the source, if that is a memcachedb's files

	DBFile, LogDir string // by which a memcachedb whose home is the directory finds its files

	native *bool // set by the first item, if the source is Cairn's own dump
}

// migrationNote follows the command in the mark of a migration, which an import of
// Cairn's own dump does not finish.
const migrationNote = "\nmigration"

// migrates reports whether the source is another server's data.
func (i Import) migrates() bool { return i.native == nil || !*i.native }

// loader is one run of Load.
type loader struct {
	Import
	dir     string
	options store.Options
	fresh   bool // the directory held no store
	db      *store.DB
	opened  chan *store.DB
	begun   bool
	tally   Tally
}

// Load stores the items in a data directory, and can be run again after an
// interruption. A new store is made only once the source has given an item, or has
// ended well. It is marked until the import has finished, and so is any store that a
// migration or a replacement has begun to change.
func (i Import) Load(ctx context.Context, dir string, options store.Options) (Tally, error) {
	// Close makes the writes durable, and nothing will read them from memory.
	options.NoSync, options.HotMemory, options.Evict, options.LogDir = true, 4<<10, false, ""
	_, err := os.Stat(filepath.Join(dir, "FORMAT"))
	l := &loader{Import: i, dir: dir, options: options, fresh: errors.Is(err, fs.ErrNotExist), opened: make(chan *store.DB, 1)}
	markImported := i.prepareMark(dir, i.Replace || l.fresh)
	done := make(chan error, 1)
	go func() {
		err := l.fill(ctx)
		if l.db != nil {
			err = errors.Join(err, l.db.Close())
		}
		done <- err
	}()
	select {
	case err = <-done:
	case db := <-l.opened:
		select {
		case err = <-done:
		case <-db.Failed():
			return Tally{}, db.Err()
		}
	}
	if err == nil && i.migrates() {
		err = markImported()
	}
	if pending, _ := os.ReadFile(filepath.Join(dir, ImportingFile)); err == nil && (i.migrates() || !bytes.Contains(pending, []byte(migrationNote))) {
		err = os.RemoveAll(filepath.Join(dir, ImportingFile))
	}
	return l.tally, err
}

func (l *loader) fill(ctx context.Context) error {
	if !l.fresh {
		if err := l.open(); err != nil {
			return err
		}
	}
	var it store.Item
	var failure error
	err := l.Source(func(c *store.Change) error {
		if hasExpired(c) {
			l.tally.Expired++
			return ctx.Err()
		}
		if failure = l.begin(); failure != nil {
			return failure
		}
		write := store.Change{Op: store.OpSet, Key: c.Key, Value: c.Value, Flags: c.Flags, Expiry: c.Expiry, SkipValue: true}
		if l.KeepExisting {
			write.Op = store.OpAdd
		}
		switch _, err := l.db.Write(&write, &it); {
		case errors.Is(err, store.ErrNotStored):
			l.tally.Kept++
		case err != nil:
			return err
		default:
			l.Report(l.tally.add(c.Key, c.Value))
		}
		return ctx.Err()
	})
	if err != nil {
		return cmp.Or(failure, err) // that is no record's fault
	}
	return l.begin()
}

func (l *loader) open() (err error) {
	if l.db, err = store.Open(l.dir, l.options); err != nil {
		return err
	}
	l.opened <- l.db
	// Neither a change that is under way nor a delayed flush may reach the new items.
	if _, paused := rangeops.Resume(l.db); len(paused) > 0 {
		return paused[0].Err
	}
	if seconds := maps.Collect(l.db.Stats(store.StatsSettings))["flush_in"]; seconds != "0" {
		return fmt.Errorf("a delayed flush_all would remove the items in %s s: import after that, or into a new directory", seconds)
	}
	return nil
}

// begin makes the first change to the directory.
func (l *loader) begin() (err error) {
	if l.begun {
		return nil
	}
	l.begun = true
	switch {
	case l.migrates():
		err = mark(l.dir, ImportingFile, l.Again+migrationNote)
	case l.fresh, l.Replace && CheckFinished(l.dir) == nil:
		err = mark(l.dir, ImportingFile, l.Again)
	}
	switch {
	case err != nil:
	case l.fresh:
		if err = l.open(); l.db == nil {
			err = errors.Join(err, os.Remove(filepath.Join(l.dir, ImportingFile)))
		}
	case l.Replace:
		err = l.removeAll()
	}
	return err
}

func (l *loader) removeAll() error {
	snapshot, _, err := l.db.Snapshot()
	if err != nil {
		return err
	}
	var items uint64
	// Damage only ends the count, since a replacement is a way to be rid of it.
	_ = snapshot.Scan(store.Span{}, func([]byte, *store.Item) bool {
		items++
		return true
	})
	if err := snapshot.Close(); err != nil {
		return err
	}
	if _, err = l.db.Flush(l.db.Now()); err == nil {
		l.tally.Replaced = items
	}
	return err
}
