package stream

import "github.com/cairn-kv/cairn/store"

// headroom is more than any reply has around its value.
const headroom = 1 << 10

// Offerer is a Link that can send without blocking.
type Offerer interface {
	// CanOffer reports whether Offer is of any use.
	CanOffer() bool

	// Offer sends as much of head and then body as can go at once, and returns how much that
	// was. A failure is left for the next Write to find.
	Offer(head, body []byte) int
}

// ExpectsLarge reports whether the client's last value was so large that Lend is worth trying.
func (s *Stream) ExpectsLarge() bool { return s.lastValue > burstSize }

// Lend has reply write one item, whose value goes from the engine's memory straight to the
// socket. Nothing may block meanwhile, so what the socket does not take is copied, and sent
// afterwards. It returns false, having written nothing, if the item must be read as usual.
func (s *Stream) Lend(key []byte, reply func(*store.Item)) bool {
	engine, lends := s.engine.(*store.DB) // an engine that wraps one may have its own Get
	if link, ok := s.link.(Offerer); !lends || !ok || !link.CanOffer() {
		return false
	}
	s.reserve(headroom)
	s.wait()
	rest := s.Item()
	use := func(it *store.Item) {
		rest.Value, s.unoffered, s.lastValue = rest.Value[:0], rest, len(it.Value)
		reply(it)
		s.unoffered = nil
	}
	for range 2 {
		if s.err != nil {
			break
		}
		c, lent := engine.Lend(key, s.waited, burstSize, use)
		if lent {
			s.finishLoan()
			return true
		} else if c == 0 {
			break
		}
		s.commit = c
		s.wait()
	}
	return false
}

// offer is Write of a value that is on loan.
func (s *Stream) offer(value []byte) {
	head := s.out.bytes
	n := s.link.(Offerer).Offer(head, value)
	s.unoffered.Value = append(append(s.unoffered.Value, head[min(n, len(head)):]...), value[max(0, n-len(head)):]...)
	s.out.bytes = head[:0]
}

func (s *Stream) finishLoan() {
	if rest := s.item.Value; len(rest) > 0 {
		s.send(rest) // it comes before what is in out
	}
	s.pool.putItem(s.item)
	s.item = nil
}
