package archive

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/index"
)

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
	w.nameEnd, b.content = w.name+uint32(size), append(b.content, encoded...)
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

// drain follows sort. It empties the buffer, whether or not it succeeds.
func (b *writeBuffer) drain(commit func(batch []byte) error) error {
	defer func() { b.deletesAll, b.content, b.writes = false, b.content[:0], b.writes[:0] }()
	if b.deletesAll {
		var all pebble.Batch
		if err := cmp.Or(index.DeleteAll(&all), commit(all.Repr())); err != nil {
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
			b.batch, count = append(b.batch, b.content[w.start:w.end]...), count+1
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
