package reads

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
)

// maxRecent bounds the bytes that a Recent holds. Keys that are read often come early, and so get in.
const maxRecent = 512 << 10

// Recent lists the keys that a follower's clients have read, for the leader's Filter. It lists most
// of them only once, and is safe for concurrent use.
type Recent struct {
	seed  maphash.Seed
	round atomic.Uint32
	seen  [1 << 15]atomic.Uint32 // part of a key's hash, plus the round in which it was listed

	mu   sync.Mutex
	list []byte // each key follows a byte that gives its length
}

// NewRecent returns an empty Recent.
func NewRecent() *Recent { return &Recent{seed: maphash.MakeSeed()} }

// Note lists a key of up to 255 bytes.
func (r *Recent) Note(key []byte) {
	hash := maphash.Bytes(r.seed, key)
	slot, tag := &r.seen[hash%uint64(len(r.seen))], uint32(hash>>32)+r.round.Load()
	if slot.Load() == tag {
		return
	}
	slot.Store(tag)
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.list) < maxRecent {
		r.list = append(append(r.list, byte(len(key))), key...)
	}
}

// Take returns the list, for EachKey, and begins another.
func (r *Recent) Take() []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	list := r.list
	r.list = nil
	r.round.Add(1)
	return list
}

// EachKey visits the keys of a list.
func EachKey(list []byte, visit func(key []byte)) {
	for len(list) > 0 && len(list) > int(list[0]) {
		end := 1 + int(list[0])
		visit(list[1:end])
		list = list[end:]
	}
}
