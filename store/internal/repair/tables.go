package repair

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
)

// span is Pebble's keys from one up to another.
type span struct{ from, to []byte }

func everything() span { return span{[]byte{0}, []byte("\xff\xff")} }

func (s span) contains(key []byte) bool {
	return bytes.Compare(s.from, key) <= 0 && bytes.Compare(key, s.to) < 0
}

func (s span) overlaps(other span) bool {
	return bytes.Compare(s.from, other.to) < 0 && bytes.Compare(other.from, s.to) < 0
}

// table is one of the old tables.
type table struct {
	name   string
	bounds span
	age    int           // a table with a lower age has the later version of any key in both
	seq    pebble.SeqNum // of all its entries, if it was ingested
}

// tableSet is the old tables, and what is known to be lost in them.
type tableSet struct {
	options *pebble.Options
	tables  []*table

	// listed is set if the manifest has given them. Otherwise they are all those on the disk, and
	// their ages are not known.
	listed bool

	// unflushed is the names of Pebble's own logs that the manifest says must be replayed.
	unflushed []string

	losses []loss
	newest pebble.SeqNum
}

// loss is keys whose entries in a table cannot be read.
type loss struct {
	span
	table *table
}

func (s *tableSet) lostKey(key []byte) bool {
	return slices.ContainsFunc(s.losses, func(l loss) bool { return l.contains(key) })
}

// indexFS shows Pebble only its manifest and tables, the missing ones too. It notes which logs
// Pebble asks for.
type indexFS struct {
	*disk.Mapped
	empty   vfs.FS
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
	isLog := strings.HasSuffix(name, ".log")
	if isLog {
		*fs.logs = append(*fs.logs, name)
	}
	if isLog || strings.Contains(name, "OPTIONS-") {
		return fs.empty.Create("empty", vfs.WriteCategoryUnspecified)
	}
	return fs.Mapped.Open(name, opts...)
}

// listTables trusts the manifest unless it is damaged, or seems to have lost its latest records:
// some file is missing, and there are tables that it does not know.
func (j *job) listTables(found []*damage.Error) (*tableSet, error) {
	onDisk := slices.DeleteFunc(slices.Sorted(maps.Keys(j.image)), func(name string) bool { return !disk.IsTable(name) })
	set, manifest, err := j.readManifest()
	if e := damage.As(err); e != nil {
		j.report.found(e)
	} else if err != nil {
		return nil, err
	}
	unknown := set != nil && slices.ContainsFunc(onDisk, func(name string) bool {
		return !slices.ContainsFunc(set.tables, func(t *table) bool { return t.name == name })
	})
	if set != nil && (!unknown || !slices.ContainsFunc(found, func(e *damage.Error) bool { return e.Missing })) {
		return set, nil
	} else if set != nil {
		j.report.found(damage.In(manifest.Name, "it seems to have lost its latest records"))
	}
	j.report.warn("the list of the index's tables is lost, so all tables on the disk were merged. Nothing is lost if those are the right ones. " +
		"But if one is missing, or the server was killed during a compaction, some items may be missing or back as they were before")
	set = &tableSet{options: datadir.ReadOnlyOptions(j.old)}
	for _, name := range onDisk {
		set.tables = append(set.tables, &table{name: name, bounds: everything()})
	}
	for name := range j.image {
		if strings.HasSuffix(name, ".log") {
			set.unflushed = append(set.unflushed, name)
		}
	}
	return set, nil
}

func (j *job) readManifest() (*tableSet, datadir.Manifest, error) {
	manifest, err := datadir.ReadManifest(j.old)
	if err != nil {
		return nil, manifest, err
	}
	set := &tableSet{options: datadir.ReadOnlyOptions(j.old), listed: true}
	levels, err := readLevels(indexFS{Mapped: j.old, empty: vfs.NewMem(), logs: &set.unflushed}, manifest)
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
		set.tables, set.newest = append(set.tables, t), max(set.newest, info.LargestSeqNum)
	}
	return set, manifest, nil
}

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
		e := damage.As(err)
		if closeErr := db.Close(); e == nil || closeErr != nil {
			return levels, cmp.Or(closeErr, err)
		}
		image.missing = append(image.missing, path.Base(e.Path))
	}
}
