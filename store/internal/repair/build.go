package repair

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

const (
	segmentSize = 4 << 20
	batchSize   = 512 << 10
)

// builder makes the new data directory.
type builder struct {
	*job
	dir   string
	guard *disk.Guard
	db    *pebble.DB

	unsealed uint64 // the segment in which the log ends, whose damage the replay has reported

	// The merge finds these in the tables.
	newest       int64  // the latest time at which an item was written
	newestPlace  uint64 // the latest segment in which an item's value lies
	positionLost bool   // the index has only an earlier position in the log, or none
}

// build makes a data directory, with the report in it.
func (j *job) build(dir string, found []*damage.Error) (err error) {
	dbPath := j.FS.PathJoin(dir, disk.PebbleDir)
	if err := disk.MakeDir(j.FS, dbPath); err != nil {
		return err
	}
	if j.report, err = newReport(j.FS, j.FS.PathJoin(dir, reportFile), j.image); err != nil {
		return err
	}
	for _, e := range found {
		j.report.foundAt(e.Path, e)
	}
	b := &builder{job: j, dir: dir, guard: disk.Scratch(j.FS, dbPath)}
	// Pebble cannot survive a failure to write, so it runs on a goroutine that one stops for good.
	done := make(chan error, 1)
	go func() { done <- errors.Join(b.run(dbPath, found), j.report.close()) }()
	select {
	case err = <-done:
	case <-b.guard.Failure.Done():
	}
	return cmp.Or(b.guard.Failure.Err(), err)
}

func (b *builder) run(dbPath string, found []*damage.Error) (err error) {
	files := datadir.ImageFiles(datadir.DefaultOpenFiles())
	fail := b.guard.Failure.Set
	options := index.Budget{Memory: 96 << 20, Cache: 32 << 20, Room: math.MaxInt64}.Options(b.guard, hclog.NewNullLogger(), fail)
	options.EventListener.BackgroundError, options.L0StopWritesThreshold = fail, 24
	if b.db, err = datadir.OpenPebble(dbPath, options, files.Tables); err != nil {
		return err
	}
	defer func() {
		if b.guard.Failure.Err() == nil {
			err = errors.Join(err, b.db.Close())
		}
	}()
	old, err := vlog.NewSalvager(wal.Config{FS: b.old, Dir: disk.LogDir, OpenFiles: files.Segments})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, old.Close()) }()
	tables, err := b.listTables(found)
	if err != nil {
		return err
	}
	if err := b.merge(tables); err != nil {
		return err
	}
	if err := b.replay(old, tables); err != nil {
		return err
	}
	if b.isSite() {
		b.report.warn("the site may not have applied the group's last writes. An item that those changed or deleted is back as it was before")
	}
	if err := b.keepValues(old); err != nil {
		return err
	}
	if b.report.damaged[b.path(disk.IdentityFile)] {
		b.report.printf("lost: the store's identity, so its next backup needs --force to replace an earlier one")
		if _, err := datadir.EnsureIdentity(b.FS, b.dir); err != nil {
			return err
		}
	}
	return datadir.WriteFormat(b.FS, b.dir, datadir.FormatVersion)
}

// replay adds the writes that are not in tables. They are in Cairn's log, or in format 1 in Pebble's.
func (b *builder) replay(old vlog.Salvager, tables *tableSet) error {
	from, err := old.Position(b.db)
	if err == nil && b.positionLost {
		from, err = b.findStart(old, max(from.Segment, b.newestPlace))
	}
	if err != nil {
		return err
	}
	if format, _ := datadir.ReadFormat(b.old, "."); from == wal.Start(1) && old.Last() <= 1 && format != datadir.FormatVersion {
		if err := b.replayFormat1(tables); err != nil || old.Last() == 0 {
			return err
		}
	}
	b.unsealed, err = old.Replay(b.db, from, b.meter("replaying"), func(g wal.Gap) {
		if g.After == 0 && (g.Before == 0 || b.newest <= g.Before) {
			g.After = b.newest
		}
		b.report.lostWrites(g)
	}, b.report.found)
	return err
}

// findStart is vlog.Salvager.FindStart, and reports the segments that it leaves in doubt.
func (b *builder) findStart(old vlog.Salvager, atLeast uint64) (wal.Position, error) {
	from, inDoubt, err := old.FindStart(b.db, atLeast)
	if inDoubt != nil {
		b.report.doubtSegments(*inDoubt, b.newest)
	}
	return from, err
}

// keepValues gives the new directory a log with every value that can be read, and removes the
// items of the others.
func (b *builder) keepValues(old vlog.Salvager) (err error) {
	used, newestCAS := map[uint64]uint64{}, uint64(0)
	_, err = index.Scan(b.db, nil, nil, func(_ []byte, it *record.Item, _ int) bool {
		if newestCAS = max(newestCAS, it.CAS); it.InLog() {
			used[it.Place.Segment] = max(used[it.Place.Segment], it.CAS)
		}
		return b.ctx.Err() == nil
	})
	if err = cmp.Or(err, b.ctx.Err()); err != nil {
		return err
	}
	config, next := wal.Config{
		FS: b.guard, Dir: b.FS.PathJoin(b.dir, disk.LogDir), SegmentSize: segmentSize, Now: b.Now.UnixMilli,
	}, old.Last()+1
	for number := range used {
		next = max(next, number+1)
	}
	if err := wal.CreateAt(config, next); err != nil {
		return err
	}
	if err := cmp.Or(b.linkSound(old, used, config.Dir), b.ctx.Err()); err != nil {
		return err
	}
	if err := vlog.Adopt(b.db, used, next); err != nil {
		return err
	}
	log, err := vlog.Open(vlog.Config{DB: b.db, Guard: b.guard, Log: config, MaxReplay: 128 << 20, OnChange: func() {}, Logger: hclog.NewNullLogger()})
	if err != nil {
		return err
	}
	limit, err := index.ReadNumber(b.db, record.CASLimitKey)
	if err == nil {
		err = log.Write(func(batch *pebble.Batch) error {
			// An archive must not go on from here as if nothing had been lost.
			return cmp.Or(vlog.MarkUnlogged(batch), batch.Delete([]byte(record.StampKey), nil),
				index.PutNumber(batch, record.CASLimitKey, commit.CASBeyond(max(limit, newestCAS), b.Now)))
		})
	}
	if err == nil {
		err = b.checkValues(old, used, log)
	}
	_, closeErr := log.Close(b.ctx)
	return cmp.Or(err, closeErr, b.ctx.Err())
}

// linkSound leaves in segments those that it has put into dir. A dry run needs none.
func (b *builder) linkSound(old vlog.Salvager, segments map[uint64]uint64, dir string) error {
	for _, number := range slices.Sorted(maps.Keys(segments)) {
		err := old.Verify(number, b.meter("checking the log"))
		name := disk.LogDir + "/" + wal.Name(number)
		switch e := damage.As(err); {
		case e == nil && err != nil:
			return err
		case e != nil && number != b.unsealed:
			b.report.found(e)
		case e == nil && !b.DryRun:
			if err := vfs.LinkOrCopy(b.FS, b.image[name], b.FS.PathJoin(dir, wal.Name(number))); err != nil {
				return err
			}
			continue
		}
		delete(segments, number)
	}
	return disk.SyncDir(b.FS, dir)
}

// checkValues reads the value of every item, and copies those that are not in a linked segment.
func (b *builder) checkValues(old vlog.Salvager, linked map[uint64]uint64, log *vlog.Store) error {
	effects, meter := b.db.NewBatch(), b.meter("checking values")
	var failure error
	var buffer []byte
	check := func(key []byte, it *record.Item) error {
		if it.Expired(b.Now.UnixMilli()) {
			return index.Delete(effects, key)
		}
		if it.InLog() {
			it.Value = buffer
			err := old.Load(key, it)
			if buffer = it.Value; damage.As(err) != nil {
				b.report.found(damage.As(err))
				b.report.lostItem(key)
				return index.Delete(effects, key)
			} else if err != nil {
				return err
			}
		}
		b.result.count(key, it, b.Now)
		if _, ok := linked[it.Place.Segment]; ok || !it.InLog() || b.DryRun {
			return nil
		}
		return index.Put(effects, key, it.AppendHeader(nil), it.Value)
	}
	write := func() (err error) {
		if !effects.Empty() {
			err = log.Commit(effects.Repr())
			effects.Reset()
		}
		return err
	}
	_, err := index.Scan(b.db, nil, nil, func(key []byte, it *record.Item, _ int) bool {
		if failure = cmp.Or(check(key, it), meter(int64(it.Size()))); failure == nil && effects.Len() >= batchSize {
			failure = write()
		}
		return failure == nil
	})
	return cmp.Or(err, failure, write(), effects.Close())
}
