package stream

import "github.com/cairn-kv/cairn/store"

// headroom is more than any reply has around its value.
const headroom = 1 << 10

// ExpectsLarge reports whether the client's last value was so large that Lend is worth trying.
func (s *Stream) ExpectsLarge() bool { return s.lastValue > burstSize }

// Lend has reply write one item, whose value goes from the engine's memory straight to the
// socket. It returns false, having written nothing of the item, if that must be read as usual.
//
// reply runs, and the socket is written to, while the engine holds the lock of one shard of its hot tier.
// That write never blocks: what the socket does not take at once is copied, and sent after the lock
// is released. Every wait, for a commit or for room in the buffer, comes before the lock is taken.
func (s *Stream) Lend(key []byte, reply func(*store.Item)) bool {
	engine, ok := s.engine.(*store.DB) // an engine that wraps one may have its own Get
	if !ok || s.Offerer == nil {
		return false
	}
	s.reserve(headroom)
	s.wait()
	rest := s.Item() // offer copies into it
	use := func(it *store.Item) {
		rest.Value = rest.Value[:0]
		s.lastValue = len(it.Value)
		s.lending = true
		reply(it)
		s.lending = false
	}
	// The engine refuses an item whose commit has not been waited for. One retry follows that wait.
	for try := 0; try < 2 && s.err == nil; try++ {
		commit, lent := engine.Lend(key, s.waited, burstSize, use)
		if lent {
			if len(rest.Value) > 0 {
				s.send(rest.Value) // it comes before what is in out
			}
			s.pool.putItem(rest)
			s.item = nil
			return true
		}
		if commit == 0 {
			break
		}
		s.commit = commit
		s.wait()
	}
	return false
}

// offer is Write of a value that the engine has lent. It does not block.
func (s *Stream) offer(value []byte) {
	head := s.out.bytes
	sent := s.Offerer.Offer(head, value)
	sentOfHead := min(sent, len(head))
	s.item.Value = append(s.item.Value, head[sentOfHead:]...)
	s.item.Value = append(s.item.Value, value[sent-sentOfHead:]...)
	s.out.bytes = head[:0]
}
