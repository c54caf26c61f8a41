package archive

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/record"
)

// errBadEffects is the failure of a frame that no server wrote.
var errBadEffects = errors.New("a commit is malformed")

// wellFormed reports whether a batch has only a server's kinds of effect, each whole. Pebble's reader
// panics on one that is cut short.
func wellFormed(effects []byte) bool {
	if len(effects) < batchrepr.HeaderLen {
		return false
	}
	for rest := effects[batchrepr.HeaderLen:]; len(rest) > 0; {
		fields := 1
		switch pebble.InternalKeyKind(rest[0]) {
		case pebble.InternalKeyKindSet, pebble.InternalKeyKindMerge, pebble.InternalKeyKindRangeDelete:
			fields = 2
		case pebble.InternalKeyKindDelete, pebble.InternalKeyKindLogData:
		default:
			return false
		}
		for rest = rest[1:]; fields > 0; fields-- {
			size, n := binary.Uvarint(rest)
			if n <= 0 || n > binary.MaxVarintLen32 || size > uint64(len(rest)-n) {
				return false
			}
			rest = rest[n+int(size):]
		}
	}
	return true
}

// isShared reports whether a key of metadata means the same in any copy of a store.
func isShared(name []byte) bool {
	return string(name) == record.CASLimitKey || string(name) == record.FlushAtKey || record.IsJobKey(name)
}

// replayer gives commits to a store, while the next ones are being read.
type replayer struct {
	prefix       []byte
	pending      *writeBuffer
	filled, free chan *writeBuffer
	failure      atomic.Pointer[error]
}

func newReplayer(commit func(batch []byte) error, prefix []byte) *replayer {
	r := &replayer{prefix: prefix, pending: new(writeBuffer), filled: make(chan *writeBuffer), free: make(chan *writeBuffer, 2)}
	r.free <- new(writeBuffer)
	go func() {
		defer close(r.free)
		for b := range r.filled {
			if err := b.drain(commit); err != nil {
				r.failure.CompareAndSwap(nil, &err)
			}
			r.free <- b
		}
	}()
	return r
}

// add takes only the effects that a server writes, so that nothing in an archive can break the store.
func (r *replayer) add(effects []byte) error {
	if !wellFormed(effects) {
		return errBadEffects
	}
	var it record.Item
	for rest := batchrepr.Read(effects); len(rest) > 0; {
		encoded := rest
		kind, name, value, _, err := rest.Next()
		key, isItem := record.ItemKey(name)
		switch {
		case err != nil:
			return errBadEffects
		case kind == pebble.InternalKeyKindRangeDelete:
			r.flush()
			r.pending.deletesAll = true
		case kind == pebble.InternalKeyKindLogData, !isItem && !isShared(name), isItem && !bytes.HasPrefix(key, r.prefix):
		case kind == pebble.InternalKeyKindMerge && !isItem,
			kind != pebble.InternalKeyKindDelete && isItem && (it.Decode(key, value) != nil || it.InLog()):
			return errBadEffects
		default:
			if r.pending.add(encoded[:len(encoded)-len(rest)]); r.pending.full() {
				r.flush()
			}
		}
	}
	return r.err()
}

func (r *replayer) flush() {
	r.pending.sort()
	r.filled <- r.pending
	r.pending = <-r.free
}

func (r *replayer) err() error {
	if err := r.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// finish must follow, even after a failure.
func (r *replayer) finish() error {
	r.flush()
	close(r.filled)
	for range r.free { // which is closed after the last
	}
	return r.err()
}
