package repair

import (
	"cmp"
	"errors"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
	"github.com/cockroachdb/pebble/v2/record"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// replayFormat1 replays Pebble's own logs, each up to its first bad record.
func (b *builder) replayFormat1(tables *tableSet) error {
	number := func(name string) uint64 {
		n, _ := strconv.ParseUint(strings.TrimSuffix(path.Base(name), ".log"), 10, 64) // with 0, no record matches
		return n
	}
	names := slices.SortedFunc(slices.Values(tables.unflushed), func(x, y string) int { return cmp.Compare(number(x), number(y)) })
	for i, name := range names {
		f, err := b.old.Open(name)
		if err != nil {
			return err
		}
		bad, err := b.replayRecords(newRecordReader(record.NewReader, f, number(name)), tables.newest)
		if err = errors.Join(err, f.Close()); err != nil {
			return err
		}
		if torn := errors.Is(bad, record.ErrUnexpectedEOF) && i == len(names)-1; !errors.Is(bad, io.EOF) && !torn {
			b.report.found(damage.In(name, bad.Error()))
			b.report.lostWrites(wal.Gap{After: b.newest})
		}
	}
	return nil
}

// newRecordReader converts a log's number to a type that Pebble does not export.
func newRecordReader[N ~uint64](open func(io.Reader, N) *record.Reader, r io.Reader, number uint64) *record.Reader {
	return open(r, N(number))
}

// replayRecords applies the batches that are newer than the tables. bad is what ended them.
func (b *builder) replayRecords(records *record.Reader, flushed pebble.SeqNum) (bad, err error) {
	for meter := b.meter("replaying"); ; {
		var body []byte
		r, bad := records.Next()
		if bad == nil {
			body, bad = io.ReadAll(r)
		}
		if bad != nil {
			return bad, nil
		}
		if header, ok := batchrepr.ReadHeader(body); !ok || header.SeqNum <= flushed {
			continue
		}
		batch := b.db.NewBatch()
		if err = batch.SetRepr(body); err == nil {
			err = batch.Commit(pebble.NoSync)
		}
		if err = errors.Join(err, batch.Close(), meter(int64(len(body)))); err != nil {
			return nil, err
		}
	}
}
