package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tier"
)

// The two kinds of entry in a group's log.
const (
	beginEntry = 1 // and a site's ID: that site's epoch begins
	batchEntry = 2 // and a commit, and a Pebble batch of effects
)

// A site that takes a group over by force passes over this many epochs and CAS
// values, since the lost leader may have used some that it never heard of.
const (
	skippedEpochs = 16
	skippedCAS    = 1 << 12 * commit.CASBlock
)

// machine is the store as the state that a group replicates. It implements consensus.Machine.
type machine struct{ *Replica }

// Machine returns what the Replica's Group applies entries to.
func (r *Replica) Machine() consensus.Machine { return machine{r} }

func (m machine) Index() uint64 { return m.position.index }

func (m machine) Apply(index uint64, entry []byte) (result uint64) {
	var err error
	now, asksForDigest := parseDigestEntry(entry)
	p := m.position
	switch {
	case index <= p.index, m.Group.Err() != nil:
		return 0
	case len(entry) > 1 && entry[0] == beginEntry:
		p = position{index, epochOf(p.commit) + epochSize, string(entry[1:])}
		if err = m.store.Dir.Log.Write(p.put); err == nil {
			m.jump(p)
		}
	case asksForDigest:
		m.position.index = index
		m.beginDigest(index, now)
		return index
	case len(entry) > 9 && entry[0] == batchEntry:
		if binary.BigEndian.Uint64(entry[1:]) != p.commit+1 {
			return 0
		}
		err = m.applyBatch(position{index, p.commit + 1, p.leader}, entry[9:])
	default:
		err = errors.New("this release of Cairn does not know its kind: upgrade Cairn")
	}
	if err != nil {
		m.Group.Fail(fmt.Errorf("apply entry %d of the replication log: %w", index, err))
		return 0
	}
	return m.position.commit
}

// save makes the data durable at its position.
func (m machine) save() error {
	if err := m.store.Dir.Log.Write(m.position.put); err != nil {
		return err
	}
	return m.store.Dir.Log.Sync()
}

func (m machine) applyBatch(p position, effects []byte) error {
	var source pebble.Batch
	if err := source.SetRepr(effects); err != nil {
		return err
	}
	flushed := false
	// Only a site that takes writes has put these in its hot tier. One that has restarted or
	// resigned may be applying its own batches too.
	if m.store.Pipeline.Suspended() {
		var err error
		if flushed, err = m.invalidate(source.Reader(), p.commit); err != nil {
			return err
		}
	}
	// It needs no sync: Raft's log has the batch, and after a crash this site catches up before it serves.
	if err := m.store.Dir.Log.Write(func(b *pebble.Batch) error { return errors.Join(b.Apply(&source, nil), p.put(b)) }); err != nil {
		return err
	}
	m.position = p
	m.store.Pipeline.MarkApplied(p.commit, source.Count())
	m.notify()
	if flushed {
		return m.store.Follower.Flushed(p.commit)
	}
	return nil
}

// written is a write that the leader has made already.
func written(c uint64) tier.Write { return func() (uint64, error) { return c, nil } }

// invalidate drops the hot copies of what a batch writes. As on a leader that comes
// before Pebble has the batch, and a miss waits for it.
func (m machine) invalidate(effects batchrepr.Reader, c uint64) (flushed bool, err error) {
	t, write := m.store.Tier, written(c)
	for err == nil {
		kind, name, _, more, readErr := effects.Next()
		if !more {
			return flushed, readErr
		}
		if kind == pebble.InternalKeyKindRangeDelete {
			_, err = t.InvalidateAll(write)
			flushed = true
		} else if key, ok := record.ItemKey(name); ok {
			_, err = t.Invalidate(t.Locate(key), key, write)
			if kind == pebble.InternalKeyKindDelete {
				m.store.Follower.Deleted()
			}
		}
	}
	return flushed, err
}

func (m machine) Sync(index uint64) error {
	if err := m.Group.Err(); err != nil {
		return err // entries since the failure have been passed over
	}
	m.position.index = max(m.position.index, index)
	return m.save()
}

func (m machine) Empty() (bool, error) {
	empty := true
	_, err := index.Scan(m.store.Dir.DB, nil, nil, func([]byte, *record.Item, int) bool {
		empty = false
		return false
	})
	return empty, err
}

func (m machine) Reset() error {
	m.jump(position{})
	return m.save()
}

func (m machine) SkipAhead(at uint64) error {
	limit, err := index.ReadNumber(m.store.Dir.DB, record.CASLimitKey)
	if err != nil {
		return err
	}
	if err := m.store.Dir.Log.Write(func(b *pebble.Batch) error { return index.PutNumber(b, record.CASLimitKey, limit+skippedCAS) }); err != nil {
		return err
	}
	m.jump(position{at, epochOf(m.position.commit) + skippedEpochs*epochSize, m.Group.ID()})
	return m.save()
}

// retryWindow is longer than most transfers of the data.
const retryWindow = time.Hour

// Checkpoint does not wait for the open batch, which may need the very site that this is for.
func (m machine) Checkpoint(ctx context.Context, format int) (string, func() error, error) {
	// A second one so soon may be for a site that found damage in the first. It cannot tell where.
	if before := m.checkpointAt.Swap(new(time.Now())); before != nil && time.Since(*before) < retryWindow {
		if err := m.store.Dir.Scrub(func(int64) error { return ctx.Err() }); err != nil {
			return "", nil, err
		}
		if m.store.Dir.DamagedFiles() > 0 {
			return "", nil, errors.New("this site has damaged files, so it cannot send its data: use cairn cluster transfer, and see cairn repair --help")
		}
	}
	if format == 1 {
		return m.store.Dir.CheckpointInFormat1(ctx)
	}
	return m.store.Dir.Checkpoint(ctx)
}

func (m machine) HandOver(transfer func() error) error {
	m.store.Leader.Lock()
	defer m.store.Leader.Unlock()
	if _, err := m.store.Pipeline.ApplyAll(); err != nil {
		return err
	}
	if err := transfer(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.resign()
	return nil
}
