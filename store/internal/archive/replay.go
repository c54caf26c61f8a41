package archive

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// replayBytes is how much of the commits goes into one batch.
const replayBytes = 2 << 20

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
	prefix  []byte
	batch   *pebble.Batch
	batches chan *pebble.Batch
	failure atomic.Pointer[error]
	done    chan struct{}
}

func newReplayer(d *datadir.Dir, prefix []byte) *replayer {
	r := &replayer{prefix: prefix, batch: new(pebble.Batch), batches: make(chan *pebble.Batch, 2), done: make(chan struct{})}
	go func() {
		defer close(r.done)
		for b := range r.batches {
			if err := d.Log.Commit(b.Repr()); err != nil {
				r.failure.CompareAndSwap(nil, &err)
			}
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
	for rest := batchrepr.Read(effects); ; {
		kind, name, value, more, err := rest.Next()
		if err != nil {
			return errBadEffects
		} else if !more {
			break
		}
		key, isItem := record.ItemKey(name)
		switch {
		case kind == pebble.InternalKeyKindRangeDelete:
			err = index.DeleteAll(r.batch)
		case kind == pebble.InternalKeyKindLogData, !isItem && !isShared(name), isItem && !bytes.HasPrefix(key, r.prefix):
		case kind == pebble.InternalKeyKindDelete:
			err = r.batch.Delete(name, nil)
		case isItem && (it.Decode(key, value) != nil || it.InLog()):
			err = errBadEffects
		case kind == pebble.InternalKeyKindSet:
			err = r.batch.Set(name, value, nil)
		case kind == pebble.InternalKeyKindMerge && isItem:
			r.flush() // as index.Amend requires
			err = index.Amend(r.batch, key, value)
		default:
			err = errBadEffects
		}
		if err != nil {
			return err
		}
	}
	if r.batch.Len() >= replayBytes {
		r.flush()
	}
	return r.err()
}

func (r *replayer) flush() {
	if !r.batch.Empty() {
		r.batches <- inKeyOrder(r.batch)
		r.batch = new(pebble.Batch)
	}
}

// inKeyOrder keeps only the last write of each key, and sorts those, which Pebble inserts much faster.
// It returns b itself if that has anything but sets and deletes.
func inKeyOrder(b *pebble.Batch) *pebble.Batch {
	type write struct {
		name    []byte
		encoded []byte // from its kind to the end of the batch, so a later one is shorter
		size    int
	}
	writes := make([]write, 0, b.Count())
	for rest := b.Reader(); len(rest) > 0; {
		encoded := rest
		kind, name, _, _, err := rest.Next()
		if err != nil || kind != pebble.InternalKeyKindSet && kind != pebble.InternalKeyKindDelete {
			return b
		}
		writes = append(writes, write{name, encoded, len(encoded) - len(rest)})
	}
	slices.SortFunc(writes, func(x, y write) int { return cmp.Or(bytes.Compare(x.name, y.name), len(x.encoded)-len(y.encoded)) })
	writes = slices.CompactFunc(writes, func(x, y write) bool { return bytes.Equal(x.name, y.name) })
	repr := make([]byte, batchrepr.HeaderLen, b.Len())
	for _, w := range writes {
		repr = append(repr, w.encoded[:w.size]...)
	}
	batchrepr.SetCount(repr, uint32(len(writes)))
	sorted := new(pebble.Batch)
	if sorted.SetRepr(repr) != nil {
		return b
	}
	return sorted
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
	close(r.batches)
	<-r.done
	return r.err()
}
