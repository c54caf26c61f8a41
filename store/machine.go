package store

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
)

// A site that takes a group over by force passes over this many reigns and CAS
// values, since the lost leader may have used some that it never heard of.
const (
	skippedReigns = 16
	skippedCAS    = 1 << 12 * casBlock
)

// machine is the DB as the state that a group replicates. It implements consensus.Machine.
type machine struct{ *ledger }

func (m machine) Index() uint64 { return m.position.index }

func (m machine) Apply(index uint64, entry []byte) (result uint64) {
	var err error
	switch p := m.position; {
	case index <= p.index, m.group.Err() != nil:
		return 0
	case len(entry) > 1 && entry[0] == beginEntry:
		p = position{index, p.commit.reign() + reignSize, string(entry[1:])}
		if err = m.store(p, pebble.NoSync); err == nil {
			m.jump(p)
		}
	case len(entry) > 9 && entry[0] == batchEntry:
		if Commit(binary.BigEndian.Uint64(entry[1:])) != p.commit+1 {
			return 0
		}
		err = m.applyBatch(position{index, p.commit + 1, p.leader}, entry[9:])
	default:
		err = errors.New("this release of Cairn does not know its kind: upgrade Cairn")
	}
	if err != nil {
		m.group.Fail(fmt.Errorf("apply entry %d of the replication log: %w", index, err))
		return 0
	}
	m.unsynced.Store(true)
	return uint64(m.position.commit)
}

func (m machine) store(p position, sync *pebble.WriteOptions) error {
	return cmp.Or(m.db.dir.db.Set([]byte(positionKey), p.encode(), sync), m.db.Err())
}

func (m machine) applyBatch(p position, effects []byte) error {
	db := m.db
	var source pebble.Batch // Raft still needs the bytes, and a commit would alter them
	batch := db.dir.db.NewBatch()
	if err := cmp.Or(source.SetRepr(effects), batch.Apply(&source, nil), batch.Set([]byte(positionKey), p.encode(), nil)); err != nil {
		return err
	}
	flushed := false
	if m.following.Load() { // a leader's hot tier has its effects already
		var err error
		if flushed, err = m.outdate(source.Reader(), p.commit); err != nil {
			return err
		}
	}
	db.log.count(source.Count())
	// Raft's log has the batch on disk, but after a crash this site may serve before it
	// hears what is committed. It must not have lost what it has acknowledged itself.
	options := &pebble.WriteOptions{Sync: m.sent.mayBeIn(p.commit)}
	if err := cmp.Or(batch.Commit(options), batch.Close(), db.Err()); err != nil {
		return err
	}
	m.position = p
	m.advance(p.commit)
	if flushed {
		return db.noteFlush(db.Now(), p.commit)
	}
	return nil
}

// outdate drops the hot copies of what a batch writes. As on a leader that comes
// before Pebble has the batch, and a miss waits for it.
func (m machine) outdate(effects batchrepr.Reader, c Commit) (flushed bool, err error) {
	t := m.db.tier
	for {
		kind, key, _, more, err := effects.Next()
		switch {
		case !more:
			return flushed, err
		case kind == pebble.InternalKeyKindRangeDelete:
			t.exclusively(func() { t.empty(c) })
			flushed = true
		case len(key) > 1 && key[0] == itemSpace:
			p := t.placeOf(key[1:])
			p.shard.mu.Lock()
			t.invalidate(p, key[1:], c)
			p.shard.mu.Unlock()
			if kind == pebble.InternalKeyKindDelete {
				m.db.events.deletes.Add(1)
			}
		}
	}
}

func (m machine) Sync(index uint64) error {
	if err := m.group.Err(); err != nil {
		return err // entries since the failure have been passed over
	}
	m.position.index = max(m.position.index, index)
	return m.store(m.position, pebble.Sync)
}

func (m machine) Empty() (bool, error) {
	empty := true
	lower, upper := Span{}.bounds()
	err := scanKeys(m.db.dir.db, lower, upper, func(_, _ []byte) (bool, error) {
		empty = false
		return false, nil
	})
	return empty, err
}

func (m machine) Reset() error {
	m.jump(position{})
	return m.store(m.position, pebble.Sync)
}

func (m machine) SkipAhead(index uint64) error {
	limit, err := readNumber(m.db.dir.db, casLimitKey)
	if err != nil {
		return err
	}
	if err := putNumber(m.db.dir.db, casLimitKey, limit+skippedCAS); err != nil {
		return err
	}
	m.jump(position{index, m.position.commit.reign() + skippedReigns*reignSize, m.group.ID()})
	return m.store(m.position, pebble.Sync)
}

// Checkpoint does not wait for the open batch, which may need the very site that this is for.
func (m machine) Checkpoint(ctx context.Context) (string, func() error, error) {
	return m.db.checkpoint(ctx, m.db.flushApplied)
}

func (m machine) HandOver(transfer func() error) error {
	m.db.gate.Lock()
	defer m.db.gate.Unlock()
	if _, err := m.db.log.applyAll(); err != nil {
		return err
	}
	if err := transfer(); err != nil {
		return err
	}
	m.db.log.mu.Lock()
	defer m.db.log.mu.Unlock()
	m.resign()
	return nil
}

func readPosition(r pebble.Reader) (position, error) {
	record, closer, err := r.Get([]byte(positionKey))
	if errors.Is(err, pebble.ErrNotFound) {
		return position{}, nil
	}
	if err != nil {
		return position{}, err
	}
	p, err := decodePosition(record)
	return p, errors.Join(err, closer.Close())
}
