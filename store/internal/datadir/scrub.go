package datadir

import (
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

// damagedTables is the tables in which a read has found damage, until they are deleted or a
// scrub finds them sound. The log marks its own segments.
type damagedTables struct {
	mu   sync.Mutex
	list []*damage.Error
}

func (t *damagedTables) remove(path string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.list = slices.DeleteFunc(t.list, func(e *damage.Error) bool { return e.Path == path })
}

// DamagedTable returns one that is known to be damaged, or nil.
func (d *Dir) DamagedTable() *damage.Error {
	t := &d.damaged
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.list) == 0 {
		return nil
	}
	return t.list[0]
}

// noteDamagedTable logs each table once, and reports whether this is that time.
func (d *Dir) noteDamagedTable(e *damage.Error) (isNew bool) {
	t := &d.damaged
	t.mu.Lock()
	defer t.mu.Unlock()
	if slices.ContainsFunc(t.list, func(known *damage.Error) bool { return known.Path == e.Path }) {
		return false
	}
	t.list = append(t.list, e)
	d.logDamage(e)
	return true
}

func (d *Dir) logDamage(e *damage.Error) { d.logger.Error("found damage", "error", e.Error()) }

// DamagedFiles counts the tables and segments that are known to be damaged.
func (d *Dir) DamagedFiles() (n int) {
	for _, s := range d.Log.Segments() {
		if s.Damaged {
			n++
		}
	}
	d.damaged.mu.Lock()
	defer d.damaged.mu.Unlock()
	return n + len(d.damaged.list)
}

// Scrub reads every table, and every sealed segment that holds values. What it finds shows in
// DamagedFiles. It tells progress of the bytes, which may rest, and must fail once the Dir is
// being closed. It goes in random order, so that a server that restarts often covers all.
func (d *Dir) Scrub(progress func(bytes int64) error) error {
	var files []func() error
	for _, s := range d.Log.Segments() {
		if !s.Active {
			files = append(files, func() error { return d.Log.Verify(s.Number, progress) })
		}
	}
	err := d.Use(func(*pebble.DB) error {
		for _, path := range d.tablePaths() {
			files = append(files, func() error { return d.scrubTable(path, progress) })
		}
		return nil
	})
	for _, i := range rand.Perm(len(files)) {
		if err == nil || damage.As(err) != nil {
			err = d.Use(func(*pebble.DB) error { return files[i]() })
		}
	}
	if damage.As(err) != nil {
		return nil
	}
	return err
}

func (d *Dir) tablePaths() (paths []string) {
	levels, _ := d.DB.SSTables() // it fails only to read their properties
	for _, table := range slices.Concat(levels...) {
		paths = append(paths, d.Guard.PathJoin(d.Path, TableName(table)))
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

func (d *Dir) scrubTable(path string, progress func(int64) error) error {
	err := VerifyTable(d.options, path, progress)
	if e := damage.As(err); e != nil {
		// It may have been compacted away meanwhile. If that comes later, Pebble tells of it.
		if slices.Contains(d.tablePaths(), path) {
			d.noteDamagedTable(e)
		}
	} else if err == nil {
		d.damaged.remove(path)
	}
	return err
}
