package command

import (
	"errors"
	"sync/atomic"

	"github.com/cairn-kv/cairn/store"
)

// Counter is an event that a server counts.
type Counter uint8

// The counters. Those that are not exported are counted by Session.
const (
	TotalConnections Counter = iota
	RejectedConnections
	BytesRead
	BytesWritten
	UDPDropped
	IdleKicks
	AuthCommands
	AuthErrors
	CmdMeta
	cmdSet
	cmdFlush
	getHits
	getMisses
	deleteHits
	deleteMisses
	incrHits
	incrMisses
	decrHits
	decrMisses
	casHits
	casMisses
	casBadval
	touchHits
	touchMisses
	totalItems
	storeTooLarge
	cmdRangeGet
	cmdRangeChange
	rangeRead
	rangeChanged
	rangeSkipped
	engineErrors
	numCounters
)

// counterSet spreads sessions over several blocks of counters, so that
// connections on different cores seldom write to the same cache line.
type counterSet struct {
	blocks [32]counterBlock
	next   atomic.Uint32
}

type counterBlock struct {
	counts [numCounters]atomic.Uint64
	_      [64]byte
}

func (c *counterSet) pick() *counterBlock {
	return &c.blocks[c.next.Add(1)%uint32(len(c.blocks))]
}

func (c *counterSet) totals() (sum [numCounters]uint64) {
	for b := range c.blocks {
		for i := range sum {
			sum[i] += c.blocks[b].counts[i].Load()
		}
	}
	return sum
}

func (c *counterSet) reset() {
	for b := range c.blocks {
		for i := range numCounters {
			c.blocks[b].counts[i].Store(0)
		}
	}
}

// Count adds to a counter, for an event that belongs to no session.
func (s *Service) Count(c Counter, n int) { s.counters.blocks[0].counts[c].Add(uint64(n)) }

// Count adds to a counter.
func (s *Session) Count(c Counter, n int) { s.counts.counts[c].Add(uint64(n)) }

func (s *Session) count(c Counter) { s.Count(c, 1) }

func (s *Session) countGet(key []byte, err error) {
	s.tally(err, getHits, getMisses)
	s.prefixes.record(key, func(p *prefixCounts) {
		p.gets++
		if err == nil {
			p.hits++
		}
	})
}

func (s *Session) countWrite(c *store.Change, it *store.Item, err error) {
	switch c.Op {
	case store.OpDelete, store.OpHold, store.OpInvalidate, store.OpBlank:
		s.tally(err, deleteHits, deleteMisses)
		s.prefixes.record(c.Key, func(p *prefixCounts) { p.deletes++ })
	case store.OpIncr, store.OpDecr:
		if err == nil && it.Created {
			s.count(totalItems)
			err = store.ErrNotFound
		}
		if c.Op == store.OpIncr {
			s.tally(err, incrHits, incrMisses)
		} else {
			s.tally(err, decrHits, decrMisses)
		}
	case store.OpTouch:
		s.tally(err, touchHits, touchMisses)
	case store.OpCAS:
		s.tally(err, casHits, casMisses)
		fallthrough
	default:
		s.count(cmdSet)
		s.prefixes.record(c.Key, func(p *prefixCounts) { p.sets++ })
		switch {
		case err == nil:
			s.count(totalItems)
		case errors.Is(err, store.ErrExists):
			s.count(casBadval)
		case errors.Is(err, store.ErrTooLarge):
			s.count(storeTooLarge)
		}
	}
}

func (s *Session) tally(err error, hit, miss Counter) {
	if err == nil {
		s.count(hit)
	} else if errors.Is(err, store.ErrNotFound) {
		s.count(miss)
	}
}
