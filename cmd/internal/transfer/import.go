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
	"strings"
	"time"

	"github.com/cairn-kv/cairn/cmd/internal/memcachedb"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// ImportingFile is in a data directory, and holds the command of an import that has not finished.
const ImportingFile = "IMPORTING"

// migrationNote follows the command in the ImportingFile of a migration, which an import of
// Cairn's own items does not finish.
const migrationNote = "\nmigration"

// Import says how a source goes into a data directory or a running server.
type Import struct {
	Report       func(int64) // is told of the items' bytes
	KeepExisting bool        // whether a key that has an item is left alone

	// These are for Load.
	Again          string              // the command that runs it again
	Replace        bool                // whether the directory's items are removed first
	Baseline       memcachedb.Baseline // of the source, if that is a memcachedb's files
	DBFile, LogDir string              // by which a memcachedb whose home is the directory finds its files

	// These are for Send. MoveFrom, if set, is the server that the source reads. Its items
	// are removed once To has their keys on another server. That needs KeepExisting.
	To, MoveFrom *Target
	Refused      func(key []byte, reason string) // is told of each item that To cannot hold
}

// Totals counts items, and the bytes of their keys and values.
type Totals struct{ Items, Bytes uint64 }

func (t *Totals) add(size int) int64 {
	t.Items++
	t.Bytes += uint64(size)
	return int64(size)
}

// Tally says what became of a source's items.
type Tally struct {
	Totals           // stored
	Expired   uint64 // left out, because their time has passed
	Kept      uint64 // left out, because the key has an item
	Refused   uint64 // left out, because the server cannot hold them
	Uncertain uint64 // sent, but the server never said whether it had stored them
	Shortened uint64 // of the stored: the server cannot keep them as long
	Unending  uint64 // of the stored: the server ignores their expiry
	Removed   uint64 // from the source, by a move
	Replaced  uint64 // removed from the data directory beforehand
}

func hasExpired(c *store.Change) bool {
	return c.Expiry != store.Never && c.Expiry <= store.TimeOf(time.Now())
}

// loader is one run of Load.
type loader struct {
	Import
	source  *Source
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
func (i Import) Load(ctx context.Context, source *Source, dir string, options store.Options) (Tally, error) {
	options.NoSync = true       // Close makes the writes durable
	options.HotMemory = 4 << 10 // nothing will read them
	options.Evict = false
	options.LogDir = ""
	_, err := os.Stat(filepath.Join(dir, "FORMAT"))
	l := &loader{Import: i, source: source, dir: dir, options: options, fresh: errors.Is(err, fs.ErrNotExist), opened: make(chan *store.DB, 1)}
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
		case <-db.Failed(): // a write may then never return
			return Tally{}, db.Err()
		}
	}
	if err == nil && !source.native {
		err = markImported()
	}
	pending, _ := os.ReadFile(filepath.Join(dir, ImportingFile)) // there may be none
	if err != nil || source.native && bytes.Contains(pending, []byte(migrationNote)) {
		return l.tally, err
	}
	return l.tally, os.RemoveAll(filepath.Join(dir, ImportingFile))
}

func (l *loader) fill(ctx context.Context) error {
	if !l.fresh {
		if err := l.open(); err != nil {
			return err
		}
	}
	var it store.Item
	var failure error
	err := l.source.read(func(c *store.Change) error {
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
		_, err := l.db.Write(&write, &it)
		switch {
		case errors.Is(err, store.ErrNotStored):
			l.tally.Kept++
		case err != nil:
			return err
		default:
			l.Report(l.tally.add(len(c.Key) + len(c.Value)))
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
	case !l.source.native:
		err = mark(l.dir, ImportingFile, l.Again+migrationNote, time.Time{})
	case l.fresh, l.Replace && CheckFinished(l.dir) == nil:
		err = mark(l.dir, ImportingFile, l.Again, time.Time{})
	}
	switch {
	case err != nil:
	case l.fresh:
		err = l.open()
		if l.db == nil {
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

// prepareMark notes the state of memcachedb's files before a migration, and returns the function that
// records it afterwards. Only a migration that leaves no earlier item renews a mark that is out of date.
func (i Import) prepareMark(dir string, replaces bool) func() error {
	if !replaces && memcachedb.IsOutdated(dir, i.DBFile, i.LogDir) {
		return func() error { return nil }
	}
	// A database with no baseline is compared with the mark's time, which must therefore stay.
	var modified time.Time
	if earlier, err := os.Stat(filepath.Join(dir, memcachedb.ImportedFile)); err == nil && !replaces {
		modified = earlier.ModTime()
	}
	baselines := memcachedb.NextBaselines(dir, i.DBFile, i.LogDir, i.Baseline, replaces)
	return func() error { return mark(dir, memcachedb.ImportedFile, i.Again+baselines, modified) }
}

// mark writes a file durably, and gives it a time unless that is zero.
func mark(dir, name, text string, modified time.Time) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text+"\n"), 0o644); err != nil {
		return err
	}
	return errors.Join(os.Chtimes(path, time.Time{}, modified), syncPath(path), syncPath(dir), syncPath(filepath.Dir(filepath.Clean(dir))))
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if errors.Is(err, os.ErrPermission) {
		return nil // what cannot be read was not made just now
	}
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// CheckFinished fails for a directory that an import has left half-full.
func CheckFinished(dir string) error {
	content, err := os.ReadFile(filepath.Join(dir, ImportingFile))
	if err != nil {
		return nil
	}
	command := strings.TrimSuffix(strings.TrimSuffix(string(content), "\n"), migrationNote)
	return fmt.Errorf("an import into %q has not finished; run it again: %s", dir, command)
}

// CheckImported keeps a server from coming up empty, half-full, out of date or with the wrong
// items: beside a memcachedb database that has not been imported or has been written to since,
// or in an unfinished import.
func CheckImported(dir, dbFile, logDir string) (warning string, err error) {
	if err := CheckFinished(dir); err != nil {
		return "", err
	}
	return memcachedb.CheckImported(dir, dbFile, logDir)
}
