package archive

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-kv/cairn/store/internal/index"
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

// replayer gives commits to a store. One buffer is committed while the other is being filled.
type replayer struct {
	commit         func(batch []byte) error
	prefix         []byte
	pending, spare *writeBuffer
	draining       errgroup.Group // of spare; it keeps the first error
}

func newReplayer(commit func(batch []byte) error, prefix []byte) *replayer {
	return &replayer{commit: commit, prefix: prefix, pending: new(writeBuffer), spare: new(writeBuffer)}
}

// add replays a commit. It takes only the effects that a server writes, so that nothing in an archive can break the store.
func (r *replayer) add(effects []byte) (err error) {
	if !wellFormed(effects) {
		return errBadEffects
	}
	var it record.Item
	for rest := batchrepr.Read(effects); len(rest) > 0 && err == nil; {
		encoded := rest
		kind, name, value, _, malformed := rest.Next()
		key, isItem := record.ItemKey(name)
		switch {
		case malformed != nil:
			return errBadEffects
		case kind == pebble.InternalKeyKindRangeDelete:
			err = r.flush()
			r.pending.deletesAll = true
		case kind == pebble.InternalKeyKindLogData, !isItem && !isShared(name), isItem && !bytes.HasPrefix(key, r.prefix):
		case kind == pebble.InternalKeyKindMerge && !isItem,
			kind != pebble.InternalKeyKindDelete && isItem && (it.Decode(key, value) != nil || it.InLog()):
			return errBadEffects
		default:
			r.pending.add(encoded[:len(encoded)-len(rest)])
			if r.pending.full() {
				err = r.flush()
			}
		}
	}
	return err
}

// flush begins to commit the pending buffer, once the one before it has been committed.
func (r *replayer) flush() error {
	full := r.pending
	full.sort()
	if err := r.draining.Wait(); err != nil {
		return err
	}
	r.pending, r.spare = r.spare, full
	r.draining.Go(func() error { return full.drain(r.commit) })
	return nil
}

// finish commits the rest. It must be called even after a failure.
func (r *replayer) finish() error {
	err := r.flush()
	return cmp.Or(err, r.draining.Wait())
}

const (
	bufferBytes  = 24 << 20
	bufferWrites = 256 << 10

	// batchBytes is how much of a writeBuffer goes into one commit.
	batchBytes = 512 << 10
)

// writeBuffer gathers the writes that a restore replays. The store gets only the last of each key, and
// gets those in key order, which Pebble takes much faster.
type writeBuffer struct {
	deletesAll bool // before its writes
	content    []byte
	writes     []write
	batch      []byte // the next to be committed
}

// write is a set, a delete or a merge, as a batch encodes it.
type write struct {
	first                     [2]uint64 // bytes of its name, which spare most comparisons a look at the content
	start, name, nameEnd, end uint32    // in the content
}

// add takes a write that is wellFormed.
func (b *writeBuffer) add(encoded []byte) {
	if len(b.content) > batchBytes && cap(b.content) < bufferBytes { // in one step, which leaves little garbage
		b.content = slices.Grow(b.content, bufferBytes)
	}
	size, n := binary.Uvarint(encoded[1:])
	w := write{start: uint32(len(b.content))}
	w.name, w.end = w.start+1+uint32(n), w.start+uint32(len(encoded))
	w.nameEnd = w.name + uint32(size)
	b.content = append(b.content, encoded...)
	var first [16]byte
	copy(first[:], b.name(w))
	w.first = [2]uint64{binary.BigEndian.Uint64(first[:]), binary.BigEndian.Uint64(first[8:])}
	b.writes = append(b.writes, w)
}

func (b *writeBuffer) full() bool {
	return len(b.content) >= bufferBytes || len(b.writes) >= bufferWrites
}

func (b *writeBuffer) name(w write) []byte { return b.content[w.name:w.nameEnd] }

func (b *writeBuffer) amends(w write) bool {
	return pebble.InternalKeyKind(b.content[w.start]) == pebble.InternalKeyKindMerge
}

// sort leaves each key's last set or delete, and its last merge if that is later.
func (b *writeBuffer) sort() {
	slices.SortFunc(b.writes, func(x, y write) int {
		switch {
		case x.first[0] != y.first[0]:
			return cmp.Compare(x.first[0], y.first[0])
		case x.first[1] != y.first[1]:
			return cmp.Compare(x.first[1], y.first[1])
		}
		return cmp.Or(bytes.Compare(b.name(x), b.name(y)), cmp.Compare(y.start, x.start))
	})
	kept := b.writes[:0]
	for _, w := range b.writes {
		if n := len(kept); n == 0 || !bytes.Equal(b.name(kept[n-1]), b.name(w)) || b.amends(kept[n-1]) && !b.amends(w) {
			kept = append(kept, w)
		}
	}
	b.writes = kept
}

// drain commits a sorted buffer. It empties the buffer, whether or not it succeeds.
func (b *writeBuffer) drain(commit func(batch []byte) error) error {
	defer func() { b.deletesAll, b.content, b.writes = false, b.content[:0], b.writes[:0] }()
	if b.deletesAll {
		var all pebble.Batch
		_ = index.DeleteAll(&all) // a batch with no store cannot fail
		if err := commit(all.Repr()); err != nil {
			return err
		}
	}
	if err := b.commitEach(false, commit); err != nil {
		return err
	}
	return b.commitEach(true, commit) // in batches of their own, as index.Amend requires
}

func (b *writeBuffer) commitEach(merges bool, commit func(batch []byte) error) error {
	var count uint32
	b.batch = append(b.batch[:0], make([]byte, batchrepr.HeaderLen)...)
	for i, w := range b.writes {
		if b.amends(w) == merges {
			b.batch = append(b.batch, b.content[w.start:w.end]...)
			count++
		}
		if count > 0 && (len(b.batch) >= batchBytes || i == len(b.writes)-1) {
			batchrepr.SetCount(b.batch, count)
			if err := commit(b.batch); err != nil {
				return err
			}
			b.batch, count = b.batch[:batchrepr.HeaderLen], 0
		}
	}
	return nil
}
