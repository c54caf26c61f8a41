package repair

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
)

// span is Pebble's keys from one up to another.
type span struct{ from, to []byte }

func (s span) contains(key []byte) bool {
	return bytes.Compare(s.from, key) <= 0 && bytes.Compare(key, s.to) < 0
}

// table is one of the old tables.
type table struct {
	name   string
	bounds span
	age    int           // a table with a lower age has the later version of any key in both
	seq    pebble.SeqNum // of all its entries, if it was ingested
}

// tableSet is the old tables.
type tableSet struct {
	tables []*table

	// listed is set if the manifest has given them. Otherwise they are all those on the disk, and
	// their ages are not known.
	listed bool

	// unflushed is the names of Pebble's own logs that the manifest says must be replayed.
	unflushed []string

	newest pebble.SeqNum // of all their entries
}

// indexFS shows Pebble only its manifest and tables, the missing ones too. It notes which logs
// Pebble asks for.
type indexFS struct {
	*disk.Mapped
	missing []string
	logs    *[]string
}

func (fs indexFS) List(dir string) ([]string, error) {
	names, err := fs.Mapped.List(dir)
	if !slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, "marker.format-version.") }) {
		names = append(names, "marker.format-version.000001."+index.Format.String())
	}
	return append(names, fs.missing...), err
}

func (fs indexFS) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	if strings.HasSuffix(name, ".log") {
		*fs.logs = append(*fs.logs, name)
	} else if !strings.Contains(name, "OPTIONS-") {
		return fs.Mapped.Open(name, opts...)
	}
	return vfs.NewMem().Create("empty", vfs.WriteCategoryUnspecified)
}

// listTables trusts the manifest unless it is damaged, or seems to have lost its latest records:
// some file is missing, and there are tables that it does not know.
func (j *job) listTables(found []*damage.Error) (*tableSet, error) {
	onDisk := new(tableSet)
	for _, name := range slices.Sorted(maps.Keys(j.image)) {
		if disk.IsTable(name) {
			onDisk.tables = append(onDisk.tables, &table{name: name, bounds: span{[]byte{0}, []byte("\xff\xff")}})
		} else if strings.HasSuffix(name, ".log") {
			onDisk.unflushed = append(onDisk.unflushed, name)
		}
	}
	listed, manifest, err := j.readManifest()
	isUnknown := func(t *table) bool {
		return !slices.ContainsFunc(listed.tables, func(known *table) bool { return known.name == t.name })
	}
	isMissing := func(e *damage.Error) bool { return e.Missing }
	if err == nil && slices.ContainsFunc(found, isMissing) && slices.ContainsFunc(onDisk.tables, isUnknown) {
		err = damage.In(manifest.Name, "it seems to have lost its latest records")
	}
	if damage.As(err) == nil {
		return listed, err
	}
	j.report.found(damage.As(err))
	j.report.printf("warning: the list of the index's tables is lost, so all tables on the disk were merged. Nothing is lost if those are the right ones. " +
		"But if one is missing, or the server was killed during a compaction, some items may be missing or back as they were before")
	return onDisk, nil
}

func (j *job) readManifest() (*tableSet, datadir.Manifest, error) {
	manifest, err := datadir.ReadManifest(j.old)
	if err != nil {
		return nil, manifest, err
	}
	set := &tableSet{listed: true}
	levels, err := readLevels(indexFS{Mapped: j.old, logs: &set.unflushed}, manifest)
	if err != nil {
		return nil, manifest, err
	}
	slices.SortStableFunc(levels[0], func(a, b pebble.SSTableInfo) int { return cmp.Compare(b.LargestSeqNum, a.LargestSeqNum) })
	for age, info := range slices.Concat(levels...) {
		t := &table{name: datadir.TableName(info), bounds: span{info.Smallest.UserKey, info.Largest.UserKey}, age: age}
		if !info.Largest.IsExclusiveSentinel() {
			t.bounds.to = append(bytes.Clone(t.bounds.to), 0)
		}
		if info.SmallestSeqNum == info.LargestSeqNum {
			t.seq = info.LargestSeqNum
		}
		set.tables = append(set.tables, t)
		set.newest = max(set.newest, info.LargestSeqNum)
	}
	return set, manifest, nil
}

// readLevels lists the tables. Pebble names one missing table at a time, and is then shown that one too.
func readLevels(image indexFS, manifest datadir.Manifest) ([][]pebble.SSTableInfo, error) {
	for {
		*image.logs = nil
		db, err := datadir.OpenPebble(disk.PebbleDir, datadir.ReadOnlyOptions(image), 0)
		if errors.As(err, new(*fs.PathError)) {
			return nil, err
		} else if err != nil {
			return nil, damage.In(manifest.Name, "Pebble cannot open it: "+err.Error())
		}
		levels, err := datadir.Tables(db)
		if err := db.Close(); err != nil {
			return nil, err
		}
		e := damage.As(err)
		if e == nil {
			return levels, err
		}
		image.missing = append(image.missing, path.Base(e.Path))
	}
}

// cursor reads the entries of a table in order, and passes over damaged blocks.
type cursor struct {
	*table
	reader *sstable.Reader
	iter   sstable.Iterator
	lost   func(span, *damage.Error)

	// The entry at which it stands. key is nil at the end.
	key, value []byte
	seq        pebble.SeqNum
	deleted    bool

	unread []byte // the first key that it has not passed
}

// deletion is a range tombstone.
type deletion struct {
	span
	seq pebble.SeqNum
}

// openCursor returns a cursor at the first entry. The table's range tombstones may cover its own
// entries, so it is of no use without them.
func openCursor(options *pebble.Options, t *table, meter func(int64) error, lost func(span, *damage.Error)) (c *cursor, deletions []deletion, err error) {
	c = &cursor{table: t, lost: lost}
	if c.reader, err = datadir.OpenTable(options, t.name, meter); err != nil {
		return nil, nil, err
	}
	deletions, err = c.readDeletions()
	if err == nil {
		err = c.seek(t.bounds.from)
	}
	if err != nil {
		c.close()
		return nil, nil, datadir.TableError(t.name, err)
	}
	return c, deletions, nil
}

func (c *cursor) readDeletions() (all []deletion, err error) {
	iter, err := c.reader.NewRawRangeDelIter(context.Background(), sstable.NoFragmentTransforms, sstable.NoReadEnv)
	if iter == nil || err != nil {
		return nil, err
	}
	defer iter.Close()
	s, err := iter.First()
	for ; s != nil && err == nil; s, err = iter.Next() {
		from, to := max(string(s.Start), string(c.bounds.from)), min(string(s.End), string(c.bounds.to))
		all = append(all, deletion{span{[]byte(from), []byte(to)}, cmp.Or(c.table.seq, s.LargestSeqNum())})
	}
	return all, err
}

func (c *cursor) close() {
	c.closeIter()
	_ = c.reader.Close() // it was only read
}

func (c *cursor) closeIter() {
	if c.iter != nil {
		_ = c.iter.Close() // its error has been seen
		c.iter = nil
	}
}

// trySeek uses a new iterator, since one that has failed may not be used again.
func (c *cursor) trySeek(key []byte) (err error) {
	c.closeIter()
	if c.iter, err = c.reader.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles); err != nil {
		return datadir.TableError(c.name, err)
	}
	kv := c.iter.SeekGE(key, 0)
	if kv == nil {
		return c.end()
	}
	c.take(kv.K, kv.InPlaceValue())
	return nil
}

func (c *cursor) end() error {
	c.key = nil
	return datadir.TableError(c.name, c.iter.Error())
}

func (c *cursor) take(key sstable.InternalKey, value []byte) {
	c.key, c.value = key.UserKey, value
	c.seq = cmp.Or(c.table.seq, key.SeqNum())
	c.deleted = key.Kind() != pebble.InternalKeyKindSet && key.Kind() != pebble.InternalKeyKindSetWithDelete
	if !c.bounds.contains(c.key) {
		c.key = nil
	}
}

// seek goes to the first sound entry from key on, and reports the keys that it passes as lost.
func (c *cursor) seek(key []byte) error {
	for {
		err := c.trySeek(key)
		cause := damage.As(err)
		if cause == nil {
			return err
		}
		var failure error
		next := index.PastDamage(key, func(key []byte) bool {
			err := c.trySeek(key)
			if damage.As(err) == nil {
				failure = cmp.Or(failure, err)
			}
			return damage.As(err) != nil
		})
		if failure != nil {
			return failure
		}
		if next == nil || bytes.Compare(next, c.bounds.to) >= 0 {
			c.lost(span{bytes.Clone(key), c.bounds.to}, cause)
			c.key = nil
			return nil
		}
		c.lost(span{bytes.Clone(key), next}, cause)
		key = next
	}
}

// advance goes to the latest version of the next key.
func (c *cursor) advance() error {
	c.unread = append(append(c.unread[:0], c.key...), 0)
	for {
		kv := c.iter.Next()
		if kv == nil {
			if err := c.end(); damage.As(err) == nil {
				return err
			}
			return c.seek(c.unread)
		}
		if bytes.Compare(kv.K.UserKey, c.unread) >= 0 {
			c.take(kv.K, kv.InPlaceValue())
			return nil
		}
	}
}
