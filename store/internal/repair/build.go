package repair

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"maps"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	pebblerecord "github.com/cockroachdb/pebble/v2/record"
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
	newest          int64  // the latest time at which an item was written
	newestPlace     uint64 // the latest segment in which an item's value lies
	positionDamaged bool   // a lost block may have held the index's position in the log
	positionSound   bool   // the position that was found is sure to be the latest
}

// build makes a data directory, with the report in it.
func (j *job) build(dir string, found []*damage.Error) error {
	dbPath := j.FS.PathJoin(dir, disk.PebbleDir)
	if err := disk.MakeDir(j.FS, dbPath); err != nil {
		return err
	}
	f, err := j.FS.Create(j.FS.PathJoin(dir, reportFile), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	j.report = &report{file: f, out: bufio.NewWriter(f), image: j.image, damaged: map[string]bool{}, setAside: map[string]bool{}}
	for _, e := range found {
		j.report.foundAt(e.Path, e)
	}
	b := &builder{job: j, dir: dir, guard: disk.Scratch(j.FS, dbPath)}
	// The guard stops for good a goroutine whose write has failed, since Pebble cannot survive that.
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
	options.EventListener.BackgroundError = fail
	options.L0StopWritesThreshold = 24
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
		b.report.printf("warning: the site may not have applied the group's last writes. An item that those changed or deleted is back as it was before")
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
	if err == nil && b.positionDamaged && !b.positionSound {
		var inDoubt *vlog.Stretch
		from, inDoubt, err = old.FindStart(b.db, max(from.Segment, b.newestPlace))
		if inDoubt != nil {
			b.report.doubtSegments(*inDoubt, b.newest)
		}
	}
	if err != nil {
		return err
	}
	format, _ := datadir.ReadFormat(b.old, ".") // examine has reported any damage
	if from == wal.Start(1) && old.Last() <= 1 && format != datadir.FormatVersion {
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

// keepValues gives the new directory a log with every value that can be read, and removes the
// items of the others.
func (b *builder) keepValues(old vlog.Salvager) (err error) {
	used := map[uint64]uint64{} // the newest CAS value in each segment that has values
	var newestCAS uint64
	_, err = index.Scan(b.db, nil, nil, func(_ []byte, it *record.Item, _ int) bool {
		newestCAS = max(newestCAS, it.CAS)
		if it.InLog() {
			used[it.Place.Segment] = max(used[it.Place.Segment], it.CAS)
		}
		return b.ctx.Err() == nil
	})
	if err = cmp.Or(err, b.ctx.Err()); err != nil {
		return err
	}
	config := wal.Config{FS: b.guard, Dir: b.FS.PathJoin(b.dir, disk.LogDir), SegmentSize: segmentSize, Now: b.Now.UnixMilli}
	next := old.Last() + 1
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

// linkSound puts the sound segments into dir, and removes the others from the map. A dry run needs none.
func (b *builder) linkSound(old vlog.Salvager, segments map[uint64]uint64, dir string) error {
	for _, number := range slices.Sorted(maps.Keys(segments)) {
		err := old.Verify(number, b.meter("checking the log"))
		cause := damage.As(err)
		if err != nil && cause == nil {
			return err
		}
		if cause != nil && number != b.unsealed {
			b.report.found(cause)
		}
		if cause != nil || b.DryRun {
			delete(segments, number)
		} else if err := b.keep(segmentName(number), b.FS.PathJoin(dir, wal.Name(number))); err != nil {
			return err
		}
	}
	return disk.SyncDir(b.FS, dir)
}

// checkValues reads the value of every item, and copies those that are not in a linked segment.
func (b *builder) checkValues(old vlog.Salvager, linked map[uint64]uint64, log *vlog.Store) error {
	effects := b.db.NewBatch()
	meter := b.meter("checking values")
	var failure error
	var buffer []byte
	check := func(key []byte, it *record.Item) error {
		if it.Expired(b.Now.UnixMilli()) {
			return index.Delete(effects, key)
		}
		if it.InLog() {
			it.Value = buffer
			err := old.Load(key, it)
			buffer = it.Value
			if e := damage.As(err); e != nil {
				b.report.found(e)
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
	_, err := index.Scan(b.db, nil, nil, func(key []byte, it *record.Item, _ int) bool {
		failure = cmp.Or(check(key, it), meter(int64(it.Size())))
		if failure == nil && effects.Len() >= batchSize {
			failure = log.Commit(effects.Repr())
			effects.Reset()
		}
		return failure == nil
	})
	if err == nil && failure == nil && !effects.Empty() {
		err = log.Commit(effects.Repr())
	}
	return cmp.Or(err, failure, effects.Close())
}

// replayFormat1 replays Pebble's own logs, each up to its first bad record.
func (b *builder) replayFormat1(tables *tableSet) error {
	number := func(name string) uint64 {
		n, _ := strconv.ParseUint(strings.TrimSuffix(path.Base(name), ".log"), 10, 64) // with 0, no record matches
		return n
	}
	names := slices.SortedFunc(slices.Values(tables.unflushed), func(x, y string) int { return cmp.Compare(number(x), number(y)) })
	for i, name := range names {
		f, err := b.old.Open(name)
		if err != nil {
			return err
		}
		bad, err := b.replayRecords(newRecordReader(pebblerecord.NewReader, f, number(name)), tables.newest)
		if err = errors.Join(err, f.Close()); err != nil {
			return err
		}
		torn := errors.Is(bad, pebblerecord.ErrUnexpectedEOF) && i == len(names)-1
		if !errors.Is(bad, io.EOF) && !torn {
			b.report.found(damage.In(name, bad.Error()))
			b.report.lostWrites(wal.Gap{After: b.newest})
		}
	}
	return nil
}

// newRecordReader converts a log's number to a type that Pebble does not export.
func newRecordReader[N ~uint64](open func(io.Reader, N) *pebblerecord.Reader, r io.Reader, number uint64) *pebblerecord.Reader {
	return open(r, N(number))
}

// replayRecords applies the batches that are newer than the tables. bad is what ended them.
func (b *builder) replayRecords(records *pebblerecord.Reader, flushed pebble.SeqNum) (bad, err error) {
	meter := b.meter("replaying")
	for {
		r, bad := records.Next()
		if bad != nil {
			return bad, nil
		}
		body, bad := io.ReadAll(r)
		if bad != nil {
			return bad, nil
		}
		if header, ok := batchrepr.ReadHeader(body); !ok || header.SeqNum <= flushed {
			continue
		}
		batch := b.db.NewBatch()
		if err = batch.SetRepr(body); err == nil {
			err = batch.Commit(pebble.NoSync)
		}
		if err = errors.Join(err, batch.Close(), meter(int64(len(body)))); err != nil {
			return nil, err
		}
	}
}
