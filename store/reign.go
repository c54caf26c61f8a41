package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

// reign is one stretch of a site's being the leader. Type ledger explains it.
type reign struct {
	term  uint64
	start Commit
	ctx   context.Context // ends with it
	end   context.CancelFunc
}

// leadWhenElected runs until the Member is closed.
func (m *Member) leadWhenElected() {
	known, told := "", false
	for tick := time.Tick(consensus.Tick / 2); m.life.Err() == nil; <-tick {
		if term, elected := m.group.Leading(); elected {
			if err := m.lead(term); err != nil {
				m.db.options.Logger.Debug("a reign has ended", "reason", err.Error())
			}
			known = m.address
		} else if leader := m.group.Leader(); leader == "" && m.group.Silence() < consensus.ElectionTimeout {
			continue // as in a planned transfer
		} else if leader != known || !told && m.group.Silence() > consensus.Patience {
			if known, told = leader, true; leader == "" {
				m.db.options.Logger.Warn("the group has no leader in touch with this site")
			} else {
				m.db.options.Logger.Info("following", "leader", leader)
			}
		}
	}
}

func (m *Member) lead(term uint64) error {
	elected := time.Now()
	start, err := m.group.Propose(append([]byte{beginEntry}, m.group.ID()...))
	if err == nil {
		m.group.Announce()
		err = consensus.OutwaitLeases(m.life, elected)
	}
	if err != nil {
		return err
	}
	ctx, end := context.WithCancel(m.life)
	defer end()
	r := &reign{term, Commit(start), ctx, end}
	if err := m.takeOffice(r.start); err != nil {
		return err
	}
	m.db.options.Logger.Info("leading", "term", term)
	m.reign.Store(r)
	m.ledger.stir()
	m.workers.Go(func() { m.jobs.Resume(ctx, &office{DB: m.db, reign: r}) })
	err = m.propose(r)
	m.reign.Store(nil)
	m.db.log.mu.Lock()
	defer m.db.log.mu.Unlock()
	m.ledger.resign()
	return err
}

var errDeposed = errors.New("another reign has begun")

// takeOffice reads what earlier leaders left, and lets writes in. Holding the gate
// keeps a write that began in an earlier reign from ending in this one.
func (m *Member) takeOffice(start Commit) error {
	db := m.db
	db.gate.Lock()
	defer db.gate.Unlock()
	err := db.loadMetadata()
	if err != nil {
		m.group.Fail(err)
	}
	db.log.mu.Lock()
	defer db.log.mu.Unlock()
	if m.ledger.leading = err == nil && start != 0 && m.ledger.applied() == start; !m.ledger.leading {
		m.ledger.resign()
		return errDeposed
	}
	return nil
}

// propose sends one batch at a time to the group. Writers fill the next meanwhile,
// which is the group commit. Followers hear of a commit with the next entry, so if
// none comes it is announced: at once if a follower waits, else within a tick.
func (m *Member) propose(r *reign) error {
	l, announce, untold := m.db.log, false, false
	tick := time.NewTicker(consensus.Tick)
	defer tick.Stop()
	for {
		announce = m.awaited.Swap(false) || announce
		entry, effects, leading := m.ledger.seal()
		if term, elected := m.group.Leading(); !leading || !elected || term != r.term || r.ctx.Err() != nil {
			return errDeposed
		}
		if entry != nil {
			start := time.Now()
			if made, err := m.group.Propose(entry); err != nil || made == 0 {
				return errors.Join(errDeposed, err)
			}
			l.countSync(time.Since(start), effects)
			untold = true
			continue
		}
		if announce {
			m.group.Announce()
			announce, untold = false, false
		}
		select {
		case <-m.ledger.wake:
		case <-tick.C:
			announce = untold
		case <-r.ctx.Done():
			return r.ctx.Err()
		}
	}
}

// seal turns the open batch, unless it is empty, into an entry.
func (g *ledger) seal() (entry []byte, effects int, leading bool) {
	l := g.db.log
	l.mu.Lock()
	if leading = g.leading; !leading || l.open.Empty() {
		l.mu.Unlock()
		return nil, 0, leading
	}
	batch, number := l.sealLocked()
	l.mu.Unlock()
	entry = binary.BigEndian.AppendUint64(append(make([]byte, 0, 9+batch.Len()), batchEntry), uint64(number))
	entry, effects = append(entry, batch.Repr()...), int(batch.Count())
	_ = batch.Close() // it fails only for a batch that was committed
	return entry, effects, true
}

// office is the DB for one piece of work that must stay within a reign.
type office struct {
	*DB
	reign   *reign
	stepped bool
}

func (o *office) Step(fn func(Step) error) (Commit, error) {
	c, err := o.DB.Step(func(s Step) error {
		if !o.leads() || o.log.ledger.applied().reign() != o.reign.start {
			return ErrNoLeader
		}
		return fn(s)
	})
	if o.check(err); o.stepped && errors.Is(err, ErrNoLeader) { // which would invite a second try
		err = fmt.Errorf("%w: the leader has changed", ErrUnconfirmed)
	}
	o.stepped = o.stepped || err == nil
	return c, err
}

func (o *office) Wait(c Commit) error {
	err := o.DB.Wait(c)
	o.check(err)
	return err
}

// check ends the reign if the work has been cut off, since only a new reign takes a job up again.
func (o *office) check(err error) {
	if errors.Is(err, ErrNoLeader) || errors.Is(err, ErrUnconfirmed) {
		o.reign.end()
	}
}
