package consensus

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// An entry's key is entrySpace and its index. Its value is its term, its type in
// one byte, and its data. Raft's own few values are under stateSpace.
const (
	entrySpace  = 'e'
	stateSpace  = 's'
	entryHeader = 9
	snapshotKey = "snapshot"

	logMemtable   = 2 << 20
	cachedEntries = 4

	// A compaction rewrites the whole log, and is needed only as Raft's values pile up.
	lazyCompaction = 64
)

var errLogClosed = errors.New("the replication log is closed")

// logStore is Raft's log and stable store, in a Pebble of their own. Every write is synced.
type logStore struct {
	group    *Group
	guard    *disk.Guard
	cached   *raft.LogCache // what Raft is given
	appended atomic.Int64   // bytes since the latest trim
	dropped  uint64         // the last entry that it removed
	settled  atomic.Uint64  // the index of the latest snapshot
	ruler    ruler

	mu sync.RWMutex // exclusive for close
	db *pebble.DB
}

func openLogs(g *Group, fresh bool) (l *logStore, err error) {
	dir := filepath.Join(g.config.DataDir, disk.RaftDir)
	if fresh {
		if err := cmp.Or(os.RemoveAll(dir), disk.MakeDir(vfs.Default, dir)); err != nil {
			return nil, err
		}
	}
	if err := os.RemoveAll(filepath.Join(g.config.DataDir, disk.IncomingDir)); err != nil {
		return nil, err
	}
	l = &logStore{group: g, guard: disk.NewGuard(g.config.LogFS, dir, filepath.Join(dir, disk.BallastDir), func() {})}
	l.appended.Store(g.config.LogSize) // whatever earlier runs left
	options := &pebble.Options{
		FS: l.guard, FormatMajorVersion: pebble.FormatTableFormatV6, ErrorIfNotExists: !fresh,
		MemTableSize: logMemtable, MemTableStopWritesThreshold: 3, CacheSize: logMemtable, MaxOpenFiles: 32,
		L0CompactionThreshold: lazyCompaction, L0StopWritesThreshold: 4 * lazyCompaction,
		Logger: disk.Logger{Log: g.config.Logger.Named("raft-log"), Fatal: func(err error) { _ = l.check(err) }},
	}
	options.Experimental.SpanPolicyFunc = endOfTable
	options.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	l.guard.WaitAtMost(Patience)
	defer l.guard.WaitAtMost(0)
	if l.db, err = pebble.Open(dir, options); err != nil {
		return nil, fmt.Errorf("open its replication log, %s/: %w", disk.RaftDir, err)
	}
	l.cached, err = raft.NewLogCache(cachedEntries, l)
	return l, cmp.Or(err, l.load())
}

// endOfTable keeps Raft's values out of the tables of entries, so that none of those
// overlaps another. They then stay in the first level until a trim cuts them out.
func endOfTable(first []byte) (_ pebble.SpanPolicy, end []byte, _ error) {
	if first[0] < stateSpace {
		end = []byte{stateSpace}
	}
	return pebble.SpanPolicy{}, end, nil
}

// load reads what is kept in memory.
func (l *logStore) load() error {
	l.ruler.grain = l.group.config.LogSize / marksPerLog
	snapshot, err := l.snapshot()
	if err != nil {
		return err
	} else if snapshot != nil {
		l.settled.Store(snapshot.Index)
	}
	_, err = l.find(func(iter *pebble.Iterator) bool {
		for more := iter.First(); more; more = iter.Next() {
			l.ruler.add(binary.BigEndian.Uint64(iter.Key()[1:]), len(iter.Key())+len(iter.Value()))
		}
		return false
	})
	return err
}

func (l *logStore) close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	db := l.db
	l.db = nil
	return db.Close()
}

func (l *logStore) use(fn func(*pebble.DB) error) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.db == nil {
		return errLogClosed
	}
	return fn(l.db)
}

// check makes any failure of the log final.
func (l *logStore) check(err error) error {
	if err = cmp.Or(err, l.guard.Err()); err != nil {
		l.group.Fail(fmt.Errorf("the replication log failed: %w", err))
	}
	return err
}

func (l *logStore) write(fill func(*pebble.Batch) error) error {
	return l.use(func(db *pebble.DB) error {
		b := db.NewBatch()
		err := fill(b)
		if err == nil {
			err = b.Commit(pebble.Sync)
		}
		return l.check(errors.Join(err, b.Close()))
	})
}

// read returns nil if there is no such key.
func (l *logStore) read(key []byte) (value []byte, err error) {
	err = l.use(func(db *pebble.DB) error {
		found, closer, err := db.Get(key)
		if errors.Is(err, pebble.ErrNotFound) {
			return nil
		}
		if err != nil {
			return l.check(err)
		}
		value = bytes.Clone(found)
		return closer.Close()
	})
	return value, err
}

func entryKey(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte{entrySpace}, index) }
func stateKey(name []byte) []byte  { return append([]byte{stateSpace}, name...) }

// find returns the index of the entry at which seek stops, or 0.
func (l *logStore) find(seek func(*pebble.Iterator) bool) (index uint64, err error) {
	err = l.use(func(db *pebble.DB) error {
		iter, err := db.NewIter(&pebble.IterOptions{LowerBound: []byte{entrySpace}, UpperBound: []byte{entrySpace + 1}})
		if err != nil {
			return err
		}
		if seek(iter) {
			index = binary.BigEndian.Uint64(iter.Key()[1:])
		}
		return l.check(iter.Close())
	})
	return index, err
}

func (l *logStore) FirstIndex() (uint64, error) { return l.find((*pebble.Iterator).First) }
func (l *logStore) LastIndex() (uint64, error)  { return l.find((*pebble.Iterator).Last) }

func (l *logStore) GetLog(index uint64, entry *raft.Log) error {
	value, err := l.read(entryKey(index))
	if err != nil || len(value) < entryHeader {
		return cmp.Or(err, raft.ErrLogNotFound)
	}
	*entry = raft.Log{Index: index, Term: binary.BigEndian.Uint64(value), Type: raft.LogType(value[entryHeader-1]), Data: value[entryHeader:]}
	return nil
}

func (l *logStore) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

// StoreLogs first waits for the Machine's turn to end. Raft would otherwise queue
// hundreds of entries in memory for a site that receives faster than it applies.
func (l *logStore) StoreLogs(entries []*raft.Log) error {
	if err := l.group.machine.exclusively(l.group.Err); err != nil {
		return err
	}
	return l.write(func(b *pebble.Batch) (err error) {
		for _, entry := range entries {
			key := entryKey(entry.Index)
			op := b.SetDeferred(len(key), entryHeader+len(entry.Data))
			copy(op.Key, key)
			binary.BigEndian.PutUint64(op.Value, entry.Term)
			op.Value[entryHeader-1] = byte(entry.Type)
			copy(op.Value[entryHeader:], entry.Data)
			l.ruler.add(entry.Index, len(op.Key)+len(op.Value))
			err = errors.Join(err, op.Finish())
		}
		l.appended.Add(int64(b.Len()))
		return err
	})
}

func (l *logStore) DeleteRange(first, last uint64) error {
	l.ruler.remove(first, last)
	return l.write(func(b *pebble.Batch) error { return b.DeleteRange(entryKey(first), entryKey(last+1), nil) })
}

// dropUpTo leaves no tombstone, which a compaction would have to carry out.
func (l *logStore) dropUpTo(last uint64) error {
	l.ruler.remove(0, last)
	return l.use(func(db *pebble.DB) error {
		return l.check(db.Excise(context.Background(), pebble.KeyRange{Start: entryKey(0), End: entryKey(last + 1)}))
	})
}

func (l *logStore) Get(name []byte) ([]byte, error) { return l.read(stateKey(name)) }

func (l *logStore) Set(name, value []byte) error {
	return l.write(func(b *pebble.Batch) error { return b.Set(stateKey(name), value, nil) })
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

// snapshot returns the latest, or nil.
func (l *logStore) snapshot() (*raft.SnapshotMeta, error) {
	text, err := l.Get([]byte(snapshotKey))
	if text == nil {
		return nil, err
	}
	meta := new(raft.SnapshotMeta)
	return meta, json.Unmarshal(text, meta)
}

// setSnapshot records a snapshot. One that was received replaces the entries that it
// covers, since they may be a deposed leader's. Later ones stay: Raft goes on counting
// them, and they may have been acknowledged.
func (l *logStore) setSnapshot(meta raft.SnapshotMeta, received bool) error {
	text, err := json.Marshal(meta)
	if err != nil {
		return err
	}
	err = l.write(func(b *pebble.Batch) (err error) {
		if received {
			err = b.DeleteRange(entryKey(0), entryKey(meta.Index+1), nil)
		}
		return cmp.Or(err, b.Set(stateKey([]byte(snapshotKey)), text, nil))
	})
	if err != nil {
		return err
	}
	if l.settled.Store(meta.Index); received {
		return l.cached.DeleteRange(0, meta.Index) // for the copies in memory
	}
	return nil
}
