package consensus

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

const (
	// A segment is this part of Config.LogSize, within these bounds.
	segmentsPerLog = 8
	minSegmentSize = 4 << 10
	maxSegmentSize = 64 << 20

	openSegments  = 16
	cachedEntries = 4
)

// logStore is Raft's log and stable store. logformat.go gives its files.
//
//   - Every change is durable when its call returns, and a crash leaves all of it or none.
//     The exceptions are storeAhead and the term of a vote.
//   - An entry is written once. A truncation is one more record, and a trim removes
//     whole segments, after the state has ceased to name them.
//   - A start reads every segment, to check it and to build the index.
//
// Locks are taken in this order: closeMu, stateMu, appendMu.
type logStore struct {
	group    *Group
	dir      string
	guard    *disk.Guard
	cached   *raft.LogCache // what Raft is given
	appended atomic.Int64   // bytes since the latest trim
	index    logIndex
	grown    chan struct{} // a trim is due

	ahead        atomic.Pointer[pendingSync] // the latest
	voteTerm     []byte                      // until it is saved with its candidate; only Raft's main thread uses it
	writingSince atomic.Int64                // when the write in progress began, or 0

	stateMu sync.Mutex // held to replace state
	state   atomic.Pointer[logState]

	appendMu sync.Mutex // held from an append until the index has it

	closeMu sync.RWMutex // shared by every use of log
	log     *wal.Log
}

// createLogs makes an empty log, in place of any that is there.
func createLogs(g *Group) (*logStore, error) {
	return startLogs(g, func(l *logStore) error {
		if err := l.guard.RemoveAll(l.dir); err != nil {
			return err
		}
		return l.create()
	})
}

// openLogs opens the log of a member. Its error names any file that is missing or damaged.
func openLogs(g *Group) (*logStore, error) {
	return startLogs(g, func(l *logStore) error {
		open := l.load
		if g.identity.Load().Version < memberVersion {
			open = l.migrate
		}
		if err := open(); err != nil {
			return err
		}
		return l.removePebble()
	})
}

func startLogs(g *Group, open func(*logStore) error) (l *logStore, err error) {
	if err := os.RemoveAll(filepath.Join(g.config.DataDir, disk.IncomingDir)); err != nil {
		return nil, err
	}
	dir := filepath.Join(g.config.DataDir, disk.RaftDir)
	l = &logStore{group: g, dir: dir, grown: make(chan struct{}, 1)}
	l.guard = disk.NewGuard(g.config.LogFS, dir, filepath.Join(dir, disk.BallastDir), func() {
		if _, leading := g.Leading(); leading { // a follower can wait
			g.config.OnFull()
		}
	})
	l.index.spacing = g.config.LogSize / pointsPerLog
	l.appended.Store(g.config.LogSize)               // whatever earlier runs left
	l.cached, _ = raft.NewLogCache(cachedEntries, l) // it fails only for a size of 0
	l.guard.WaitAtMost(MinRequestTimeout)
	if err := open(l); err != nil {
		_ = l.close() // the error above is the one to report
		return nil, fmt.Errorf("open its replication log, %s/: %w", disk.RaftDir, err)
	}
	l.guard.WaitAtMost(0)
	return l, nil
}

func (l *logStore) walConfig() wal.Config {
	return wal.Config{
		FS: l.guard, Dir: l.dir, OpenFiles: openSegments,
		SegmentSize: max(minSegmentSize, min(l.group.config.LogSize/segmentsPerLog, maxSegmentSize)),
		Now:         func() int64 { return time.Now().UnixMilli() },
		OnFailure:   func(error) {}, // the call that met it returns it
	}
}

func (l *logStore) create() error {
	if err := wal.Create(l.walConfig()); err != nil {
		return err
	}
	if err := l.saveState(&logState{FirstSegment: 1}); err != nil {
		return err
	}
	return l.load()
}

func (l *logStore) load() error {
	state, err := readState(l.guard, filepath.Join(l.dir, stateFile))
	if err != nil {
		return err
	}
	l.state.Store(state)
	if l.log, err = wal.Load(l.walConfig()); err != nil {
		return err
	}
	// This site may now acknowledge what an earlier process wrote and never synced.
	if err := l.log.Reload(state.FirstSegment); err != nil {
		return err
	}
	end, err := l.log.Replay(wal.Start(state.FirstSegment), func(r wal.Record) error {
		first, entries, err := l.decode(r)
		if err == nil {
			l.index.add(r, first, entries)
		}
		return err
	})
	if err != nil {
		return err
	}
	l.index.dropUpTo(state.Dropped)
	if err := l.removeBefore(state.FirstSegment); err != nil {
		return err
	}
	return l.log.Resume(end)
}

func (l *logStore) decode(r wal.Record) (first uint64, entries []*raft.Log, err error) {
	first, entries, ok := decodeRecord(r.Body)
	if !ok {
		return 0, nil, damage.At(filepath.Join(l.dir, wal.Name(r.End.Segment)), r.Offset(), "a record does not hold entries")
	}
	return first, entries, nil
}

func (l *logStore) close() error {
	l.closeMu.Lock()
	defer l.closeMu.Unlock()
	if l.log == nil {
		return nil
	}
	defer func() { l.log = nil }()
	return l.log.Close()
}

// use runs fn unless the log is closed, and makes any failure of it final.
func (l *logStore) use(fn func() error) error {
	l.closeMu.RLock()
	defer l.closeMu.RUnlock()
	if l.log == nil {
		return errors.New("the replication log is closed")
	}
	err := fn()
	if err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		l.group.Fail(fmt.Errorf("the replication log failed: %w", err))
	}
	return err
}

func (l *logStore) FirstIndex() (uint64, error) {
	first, _ := l.index.bounds()
	return first, nil
}

func (l *logStore) LastIndex() (uint64, error) {
	_, last := l.index.bounds()
	return last, nil
}

func (l *logStore) GetLog(index uint64, entry *raft.Log) error {
	return l.use(func() error {
		from, ok := l.index.locate(index)
		if !ok {
			return raft.ErrLogNotFound
		}
		var first uint64
		var entries []*raft.Log
		var damaged error
		r, err := l.log.Seek(from, func(r wal.Record) bool {
			first, entries, damaged = l.decode(r)
			return damaged != nil || first <= index && index-first < uint64(len(entries))
		})
		if wal.IsMissing(err) && from.Segment < l.state.Load().FirstSegment {
			return raft.ErrLogNotFound // it has just been trimmed
		}
		if err := cmp.Or(err, damaged); err != nil {
			return err
		}
		l.index.noteRead(r, first)
		*entry = *entries[index-first]
		return nil
	})
}

func (l *logStore) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

// StoreLogs first waits for the Machine's turn to end. Raft would otherwise queue
// hundreds of entries in memory for a site that receives faster than it applies.
func (l *logStore) StoreLogs(entries []*raft.Log) error {
	if err := l.group.machine.exclusively(l.group.Err); err != nil || len(entries) == 0 {
		return err
	}
	_, leading := l.group.Leading()
	if leading && len(entries) == 1 && entries[0].Type == raft.LogCommand && len(l.group.voters()) > 1 {
		return l.storeAhead(entries[0])
	}
	return l.replaceFrom(entries[0].Index, entries)
}

// pendingSync is the sync of an entry, which is running or has ended.
type pendingSync struct {
	index uint64
	wait  func() error
}

// storeAhead lets a leader send an entry while it syncs it. Raft counts the entry as durable here,
// but needs a follower's copy too, and the transport calls awaitDurable before it tells of one.
func (l *logStore) storeAhead(entry *raft.Log) error {
	if err := l.awaitDurable(entry.Index); err != nil {
		return err
	}
	if err := l.write(func() error { return l.append(entry.Index, []*raft.Log{entry}, false) }); err != nil {
		return err
	}
	syncLog := func() error { return l.log.Sync() } // l.log may be read only within write
	p := &pendingSync{entry.Index, sync.OnceValue(func() error { return l.write(syncLog) })}
	l.ahead.Store(p)
	go func() { _ = p.wait() }() // a failure of the log ends the site
	return nil
}

// awaitDurable returns once the entries up to index are durable.
func (l *logStore) awaitDurable(index uint64) error {
	if p := l.ahead.Load(); p != nil && p.index <= index {
		return p.wait()
	}
	return nil
}

// write is like use, and notes when fn began. It is for an append or a sync, of which there is one at a time.
func (l *logStore) write(fn func() error) error {
	l.writingSince.Store(int64(l.group.now()))
	defer l.writingSince.Store(0)
	return l.use(fn)
}

// DeleteRange takes entries from either end, as Raft does.
func (l *logStore) DeleteRange(from, to uint64) error {
	switch first, last := l.index.bounds(); {
	case last == 0, to < first, from > last:
		return nil
	case to >= last:
		return l.replaceFrom(from, nil)
	case from <= first:
		return l.dropUpTo(to)
	}
	return fmt.Errorf("entries %d to %d are in the middle of the replication log", from, to)
}

// replaceFrom makes entries the end of the log, from the index first on.
func (l *logStore) replaceFrom(first uint64, entries []*raft.Log) error {
	return l.write(func() error { return l.append(first, entries, true) })
}

// append adds a record. If durable is set, it syncs that before anyone can read the entries.
func (l *logStore) append(first uint64, entries []*raft.Log, durable bool) error {
	body, err := encodeRecord(first, entries)
	if err != nil {
		return err
	}
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	r, err := l.log.Append(body)
	if err == nil && durable {
		err = l.log.Sync()
	}
	if err == nil {
		l.index.add(r, first, entries)
		l.noteGrowth(int64(recordOverhead + len(body)))
	}
	return err
}

// dropUpTo trims entries that the snapshot covers.
func (l *logStore) dropUpTo(last uint64) error {
	return l.changeState(func(s *logState) { l.drop(s, last) })
}

func (l *logStore) drop(s *logState, last uint64) {
	l.appendMu.Lock()
	defer l.appendMu.Unlock()
	oldest := l.index.dropUpTo(last)
	s.Dropped, s.FirstSegment = max(s.Dropped, last), cmp.Or(oldest, l.log.End().Segment)
}

func (l *logStore) removeBefore(segment uint64) (err error) {
	for _, s := range l.log.Segments() {
		if s.Number < segment && err == nil {
			err = l.log.Remove(s.Number)
		}
	}
	return err
}

// changeState replaces the state in one durable step, and then removes the segments that it has given up.
// A leader so syncs its last entry before it takes a later term, and can be asked about that entry.
func (l *logStore) changeState(change func(*logState)) error {
	if err := l.awaitDurable(math.MaxUint64); err != nil {
		return err
	}
	return l.use(func() error {
		l.stateMu.Lock()
		defer l.stateMu.Unlock()
		s := *l.state.Load()
		change(&s)
		if err := l.saveState(&s); err != nil {
			return err
		}
		return l.removeBefore(s.FirstSegment)
	})
}

func (l *logStore) saveState(s *logState) error {
	line, _ := json.Marshal(s) // it has only numbers, strings and bytes
	if err := disk.Replace(l.guard, filepath.Join(l.dir, stateFile), withChecksum(line)); err != nil {
		return err
	}
	l.state.Store(s)
	return nil
}

func (l *logStore) Get(name []byte) ([]byte, error) { return l.state.Load().Stable[string(name)], nil }

// The names under which Raft saves a vote, in this order.
const (
	voteTermKey      = "LastVoteTerm"
	voteCandidateKey = "LastVoteCand"
)

// Set saves the two parts of a vote in one step.
func (l *logStore) Set(name, value []byte) error {
	changes := map[string][]byte{string(name): bytes.Clone(value)}
	switch string(name) {
	case voteTermKey:
		l.voteTerm = changes[voteTermKey]
		return nil
	case voteCandidateKey:
		changes[voteTermKey] = l.voteTerm
	}
	return l.changeState(func(s *logState) {
		stable := map[string][]byte{}
		maps.Copy(stable, s.Stable) // readers may have the old one
		maps.Copy(stable, changes)
		s.Stable = stable
	})
}

func (l *logStore) SetUint64(name []byte, n uint64) error {
	return l.Set(name, binary.BigEndian.AppendUint64(nil, n))
}

func (l *logStore) GetUint64(name []byte) (uint64, error) {
	value, err := l.Get(name)
	if len(value) != 8 {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), nil
}

// snapshot returns the latest snapshot, or nil. The caller must not change it.
func (l *logStore) snapshot() *raft.SnapshotMeta { return l.state.Load().Snapshot }

// snapshotIndex returns the index of the latest snapshot, or 0.
func (l *logStore) snapshotIndex() uint64 {
	if s := l.snapshot(); s != nil {
		return s.Index
	}
	return 0
}

// setSnapshot records a snapshot. One that was received replaces the entries that it
// covers, since they may be a deposed leader's. Later ones stay: Raft goes on counting
// them, and they may have been acknowledged.
func (l *logStore) setSnapshot(meta raft.SnapshotMeta, received bool) error {
	err := l.changeState(func(s *logState) {
		s.Snapshot = &meta
		if received {
			l.drop(s, meta.Index)
		}
	})
	if err != nil || !received {
		return err
	}
	return l.cached.DeleteRange(0, meta.Index) // for the copies in memory
}
