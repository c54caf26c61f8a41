package command

import (
	"errors"
	"math/rand/v2"
	"sync/atomic"

	"github.com/cairn-kv/cairn/store"
)

// Counters counts a server's events. Those that are not exported are counted by Session.
type Counters struct {
	TotalConnections, RejectedConnections, IdleKicks atomic.Uint64
	BytesRead, BytesWritten, UDPDropped, CmdMeta     atomic.Uint64

	get, touch, delete, incr, decr, cas              lookups
	cmdSet, totalItems, casBadval, storeTooLarge     atomic.Uint64
	cmdRangeGet, rangeRead                           atomic.Uint64
	cmdRangeChange, rangeChanged, rangeSkipped       atomic.Uint64
	cmdFlush, authCommands, authErrors, engineErrors atomic.Uint64

	_ [64]byte // keeps the next Counters off this cache line
}

type lookups struct{ hits, misses atomic.Uint64 }

func (l *lookups) count(err error) {
	if err == nil {
		l.hits.Add(1)
	} else if errors.Is(err, store.ErrNotFound) {
		l.misses.Add(1)
	}
}

// each visits the counters by their names in "stats", in its order.
func (c *Counters) each(visit func(name string, n *atomic.Uint64)) {
	var derived atomic.Uint64 // holds the place of a sum that totals works out
	visit("total_connections", &c.TotalConnections)
	visit("rejected_connections", &c.RejectedConnections)
	visit("idle_kicks", &c.IdleKicks)
	visit("auth_cmds", &c.authCommands)
	visit("auth_errors", &c.authErrors)
	visit("cmd_get", &derived)
	visit("cmd_set", &c.cmdSet)
	visit("cmd_flush", &c.cmdFlush)
	visit("cmd_touch", &derived)
	visit("cmd_meta", &c.CmdMeta)
	visit("get_hits", &c.get.hits)
	visit("get_misses", &c.get.misses)
	visit("delete_hits", &c.delete.hits)
	visit("delete_misses", &c.delete.misses)
	visit("incr_hits", &c.incr.hits)
	visit("incr_misses", &c.incr.misses)
	visit("decr_hits", &c.decr.hits)
	visit("decr_misses", &c.decr.misses)
	visit("cas_hits", &c.cas.hits)
	visit("cas_misses", &c.cas.misses)
	visit("cas_badval", &c.casBadval)
	visit("touch_hits", &c.touch.hits)
	visit("touch_misses", &c.touch.misses)
	visit("total_items", &c.totalItems)
	visit("store_too_large", &c.storeTooLarge)
	visit("cmd_range_get", &c.cmdRangeGet)
	visit("cmd_range_change", &c.cmdRangeChange)
	visit("range_read", &c.rangeRead)
	visit("range_changed", &c.rangeChanged)
	visit("range_skipped", &c.rangeSkipped)
	visit("engine_errors", &c.engineErrors)
	visit("bytes_read", &c.BytesRead)
	visit("bytes_written", &c.BytesWritten)
	visit("udp_dropped", &c.UDPDropped)
}

// counterSet spreads sessions over several Counters, so that connections on
// different cores seldom write to the same cache line.
type counterSet struct {
	blocks [32]Counters
	next   atomic.Uint32
}

func (c *counterSet) pick() *Counters { return &c.blocks[c.next.Add(1)%uint32(len(c.blocks))] }

func (c *counterSet) totals() (l statList) {
	sums := map[string]uint64{}
	for i := range c.blocks {
		c.blocks[i].each(func(name string, n *atomic.Uint64) { sums[name] += n.Load() })
	}
	sums["cmd_get"] = sums["get_hits"] + sums["get_misses"]
	sums["cmd_touch"] = sums["touch_hits"] + sums["touch_misses"]
	c.blocks[0].each(func(name string, _ *atomic.Uint64) { l.count(name, sums[name]) })
	return l
}

func (c *counterSet) reset() {
	for i := range c.blocks {
		c.blocks[i].each(func(_ string, n *atomic.Uint64) { n.Store(0) })
	}
}

func (s *Session) countGet(key []byte, err error) {
	s.Counts.get.count(err)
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
		s.Counts.delete.count(err)
		s.prefixes.record(c.Key, func(p *prefixCounts) { p.deletes++ })
	case store.OpIncr, store.OpDecr:
		if err == nil && it.Created {
			s.Counts.totalItems.Add(1)
			err = store.ErrNotFound
		}
		if c.Op == store.OpIncr {
			s.Counts.incr.count(err)
		} else {
			s.Counts.decr.count(err)
		}
	case store.OpTouch:
		s.Counts.touch.count(err)
	case store.OpCAS:
		s.Counts.cas.count(err)
		fallthrough
	default:
		s.Counts.cmdSet.Add(1)
		s.prefixes.record(c.Key, func(p *prefixCounts) { p.sets++ })
		switch {
		case err == nil:
			s.Counts.totalItems.Add(1)
		case errors.Is(err, store.ErrExists):
			s.Counts.casBadval.Add(1)
		case errors.Is(err, store.ErrTooLarge):
			s.Counts.storeTooLarge.Add(1)
		}
	}
}

// sampleEvery is how many commands there are, on average, for each that is
// timed. Reading the clock twice is a large part of the cost of a hot get.
const sampleEvery = 64

func (s *Session) sample(command string) {
	s.untilSample--
	if s.untilSample < 0 {
		s.untilSample = rand.IntN(2*sampleEvery - 1) // irregular, so that it cannot fall in step with a client
		if s.OnSample != nil {
			s.Stream.Time(command, s.OnSample)
		}
	}
}

func opName(op store.Op) string {
	switch op {
	case store.OpDelete, store.OpHold, store.OpInvalidate, store.OpBlank:
		return "delete"
	case store.OpIncr:
		return "incr"
	case store.OpDecr:
		return "decr"
	case store.OpTouch:
		return "touch"
	default:
		return "set"
	}
}
