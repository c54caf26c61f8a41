package datadir

import (
	"cmp"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// checkFormat1 fails if a directory is not of that format, or its manifest has lost a flush. There
// is no log of Cairn's to show that. But a table that Pebble does not know shows it, if that has
// later writes than Pebble has found in its own log.
func (r *Reader) checkFormat1(listed []pebble.SSTableInfo) error {
	if logged, err := vlog.HasPosition(r.db); err != nil {
		return err
	} else if logged {
		return wrongFormat(disk.FormatFile)
	}
	snapshot := r.db.NewSnapshot()
	next := r.db.Metrics().Snapshots.EarliestSeqNum
	if err := snapshot.Close(); err != nil {
		return err
	}
	for name := range r.image {
		if !disk.IsTable(name) || slices.ContainsFunc(listed, func(t pebble.SSTableInfo) bool { return TableName(t) == name }) {
			continue
		}
		if latest, err := r.latestIn(name); err != nil && damage.As(err) == nil { // a crash may have left it half written
			return err
		} else if latest >= next {
			return &damage.Error{Path: r.manifest.Name, Reason: "it has lost the record of " + r.image.Path(name), Missing: true}
		}
	}
	return nil
}

// latestIn returns the highest sequence number among a table's entries.
func (r *Reader) latestIn(name string) (latest pebble.SeqNum, err error) {
	table, err := OpenTable(r.options, name, func(int64) error { return nil })
	if err != nil {
		return 0, err
	}
	defer func() { err = cmp.Or(TableError(name, err), table.Close()) }()
	iter, err := table.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles)
	if err != nil {
		return 0, err
	}
	for kv := iter.First(); kv != nil; kv = iter.Next() {
		latest = max(latest, kv.SeqNum())
	}
	return latest, errors.Join(iter.Error(), iter.Close())
}
