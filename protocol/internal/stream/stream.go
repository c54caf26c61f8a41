// Package stream buffers one client's requests and replies.
//
// A dialect reads a request, runs it and appends the reply, and the Stream
// decides when bytes move. Replies are sent when the input runs dry, when the
// output is full, or around a large value, and always after the newest commit that
// they depend on. So requests that arrived together share one wait and one write,
// and no dialect can reveal an outcome too early.
//
// An idle Stream holds two small buffers. Larger ones are borrowed from a Pool
// once the bytes really arrive, whatever a request declares, and requests larger
// than 64 KiB take turns within a budget.
package stream

import (
	"errors"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/direct"
	"github.com/cairn-kv/cairn/store"
)

const (
	smallSize = 4 << 10  // the buffers that a Stream owns
	burstSize = 64 << 10 // what it reads or writes at a time under load
)

// Phase tells a Link what a read is waiting for.
type Phase uint8

// The phases.
const (
	// Between requests.
	Between Phase = iota
	// Lingering is Between with a borrowed buffer. The Link should return
	// ErrIdle within a second or so, and the Stream then gives the buffer back.
	Lingering
	// Within a request.
	Within
	// Holding is Within with a share of the Pool's budget. The Link should return
	// ErrIdle soon if the request has not arrived, and the Stream then gives the
	// share up, so that a slow client keeps nobody waiting.
	Holding
)

// ErrIdle ends a Lingering or Holding read.
var ErrIdle = errors.New("link is idle")

// Link is a socket, or a datagram and its answer.
type Link interface {
	// Read returns at least one byte, or an error.
	Read(p []byte, phase Phase) (int, error)
	// Write sends all of p.
	Write(p []byte) error
}

// Stream is used by one goroutine.
type Stream struct {
	// Offerer, if set, writes to the Link without blocking. Lend needs it.
	Offerer direct.Offerer

	// KeepSmall keeps the Stream from borrowing a larger buffer merely because more input is waiting.
	KeepSmall bool

	// Arrived is set if the engine is a Member. All the input so far had arrived by then.
	Arrived store.Moment

	link   Link
	engine store.Engine
	member *store.Member // nil unless the engine is one
	pool   *Pool

	in         buffer
	start, end int   // in.bytes[start:end] is unread
	saturated  bool  // the latest read filled the buffer
	share      int64 // of the pool's budget

	out      buffer       // out.bytes is unsent
	commit   store.Commit // that the replies depend on
	waited   store.Commit // the latest that has been waited for
	err      error        // the first failure to send
	deferred func()       // writes replies that come before any others

	item      *store.Item
	lending   bool // Lend is having a reply written, so the engine holds a lock
	lastValue int  // the length of what item held when it was last given back

	timed struct {
		label  string
		start  time.Time
		report func(string, time.Duration)
	}
}

// New returns a Stream that waits for engine's commits.
func New(link Link, engine store.Engine, pool *Pool) *Stream {
	s := &Stream{link: link, engine: engine, pool: pool}
	s.member, _ = engine.(*store.Member)
	s.in.own, s.out.own = make([]byte, smallSize), make([]byte, 0, smallSize)
	s.in.bytes, s.out.bytes = s.in.own, s.out.own
	return s
}

// Item returns a scratch item for the request at hand. It is valid until the
// next call that may read from the Link.
func (s *Stream) Item() *store.Item {
	if s.item == nil {
		large := s.lastValue > burstSize
		if large && s.share == 0 {
			s.share = s.pool.takeShare(s.lastValue)
		}
		s.item = s.pool.getItem(large)
	}
	return s.item
}

func (s *Stream) releaseItem() {
	if s.item != nil {
		s.lastValue = len(s.item.Value)
		s.pool.putItem(s.item)
		s.item = nil
	}
}

// Reset drops whatever is buffered and gives back what is borrowed. The Stream
// is then as new.
func (s *Stream) Reset() {
	s.stopTiming()
	s.giveShare()
	s.releaseItem()
	s.in.release(s.pool)
	s.out.release(s.pool)
	s.start, s.end, s.saturated = 0, 0, false
	s.commit, s.waited, s.err = 0, 0, nil
	s.lastValue = 0
}
