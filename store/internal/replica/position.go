package replica

import (
	"encoding/binary"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// epochSize divides the commits by epoch. It lasts 14 years at 10,000 batches a second.
const epochSize = 1 << 42

// epochOf returns the first commit of c's epoch.
func epochOf(c uint64) uint64 { return c &^ (epochSize - 1) }

// Covers reports whether commit other must have been made if c has.
func Covers(c, other uint64) bool { return other == 0 || other <= c && other >= epochOf(c) }

// position is where the data stands in the group's log. It is stored with each batch.
type position struct {
	index  uint64
	commit uint64
	leader string
}

func (p position) put(b *pebble.Batch) error {
	value := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, p.index), p.commit)
	return b.Set([]byte(record.GroupKey), append(value, p.leader...), nil)
}

func readPosition(r pebble.Reader) (position, error) {
	value, err := index.ReadMetadata(r, record.GroupKey)
	if value == nil || err != nil {
		return position{}, err
	}
	if len(value) < 16 {
		return position{}, record.MetadataError(record.GroupKey, record.ErrDamaged)
	}
	return position{binary.BigEndian.Uint64(value), binary.BigEndian.Uint64(value[8:]), string(value[16:])}, nil
}
