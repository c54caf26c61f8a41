package index

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// entryOverhead is about what an entry takes in a table beyond its key and value.
const entryOverhead = 12

// ScanKeys visits Pebble's keys from lower up to upper until visit says to stop. It
// returns the bytes, before compression, of all the entries that it passed, dead ones too.
func ScanKeys(r pebble.Reader, lower, upper []byte, visit func(name, value []byte) (more bool, err error)) (passed int64, err error) {
	return scanKeys(r, lower, upper, 0, visit)
}

// ErrTooFar means that a scan has passed as many keys as it was allowed.
var ErrTooFar = errors.New("the scan has passed too many keys")

func scanKeys(r pebble.Reader, lower, upper []byte, most int, visit func(name, value []byte) (bool, error)) (passed int64, err error) {
	if string(lower) >= string(upper) {
		return 0, nil
	}
	options := pebble.IterOptions{LowerBound: lower, UpperBound: upper}
	var limit []byte
	if most > 0 {
		// Pebble passes any number of tombstones in one call. But it shows each to SkipPoint, and
		// compares each with the limit, so lowering that in place stops it.
		limit = bytes.Clone(upper)
		options.SkipPoint = func([]byte) bool {
			most--
			if most == 0 {
				limit[0] = 0
			}
			return false
		}
	}
	iter, err := r.NewIter(&options)
	if err != nil {
		return 0, damage.OfPebble(err)
	}
	state := iter.SeekGEWithLimit(lower, limit)
	for ; state == pebble.IterValid; state = iter.NextWithLimit(limit) {
		var more bool
		more, err = visit(iter.Key(), iter.Value())
		if !more || err != nil {
			break
		}
	}
	if state == pebble.IterAtLimit {
		err = ErrTooFar
	}
	stats := iter.Stats().InternalStats
	return int64(stats.KeyBytes + stats.ValueBytes + stats.PointCount*entryOverhead), cmp.Or(err, damage.OfPebble(iter.Close()))
}

// Visitor is shown an item, and the bytes of its entry. It returns whether it wants more.
type Visitor = func(key []byte, it *record.Item, size int) bool

// Scan is ScanKeys for the items from one key up to another, live or not. An empty
// to is no upper bound.
func Scan(r pebble.Reader, from, to []byte, visit Visitor) (passed int64, err error) {
	return ScanAtMost(r, from, to, 0, visit)
}

// ScanAtMost is Scan, but fails with ErrTooFar once it has passed so many keys, deleted ones
// too. Zero is no limit.
func ScanAtMost(r pebble.Reader, from, to []byte, keys int, visit Visitor) (passed int64, err error) {
	lower, upper := record.Bounds(from, to)
	var it record.Item
	return scanKeys(r, lower, upper, keys, func(name, value []byte) (bool, error) {
		if err := it.Decode(name[1:], value); err != nil {
			return false, err
		}
		return visit(name[1:], &it, len(name)+len(value)+entryOverhead), nil
	})
}

// ScanBackward is Scan from the last key to the first.
func ScanBackward(r pebble.Reader, from, to []byte, visit Visitor) error {
	lower, upper := record.Bounds(from, to)
	if string(lower) >= string(upper) {
		return nil
	}
	iter, err := r.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
	if err != nil {
		return damage.OfPebble(err)
	}
	var it record.Item
	for more := iter.Last(); more; more = iter.Prev() {
		key, value := iter.Key()[1:], iter.Value()
		err = it.Decode(key, value)
		if err != nil || !visit(key, &it, 1+len(key)+len(value)+entryOverhead) {
			break
		}
	}
	return cmp.Or(err, damage.OfPebble(iter.Close()))
}

// Sample shows about count items, from the beginnings of tables all over the keys. Each
// stands for weight bytes of the tables.
func Sample(db *pebble.DB, count int, visit func(key []byte, it *record.Item, size int, weight int64)) error {
	const maxTables = 128
	levels, err := db.SSTables()
	lower, _ := record.Bounds(nil, nil) // itself the first key of a table that has a flush_all
	tables := slices.DeleteFunc(slices.Concat(levels...), func(t pebble.SSTableInfo) bool { return !bytes.HasPrefix(t.Smallest.UserKey, lower) })
	var total, passed int64
	for _, t := range tables {
		total += int64(t.Size)
	}
	// Each table has as many shares of the sample as it holds multiples of stride.
	stride := total/maxTables + 1
	for i := 0; i < len(tables) && err == nil; i++ {
		t := tables[i]
		shares := (passed+int64(t.Size))/stride - passed/stride
		passed += int64(t.Size)
		if shares > 0 {
			err = sampleTable(db, t, int(shares)*count/maxTables, shares*stride, visit)
			if damage.As(err) != nil {
				err = nil // the other tables will do
			}
		}
	}
	return err
}

func sampleTable(db *pebble.DB, t pebble.SSTableInfo, count int, weight int64, visit func([]byte, *record.Item, int, int64)) error {
	type sample struct {
		key  []byte
		item record.Item
		size int
	}
	const bytesPerItem = 1 << 10 // bounds the work among large values from format 1
	var samples []sample
	var total int64
	var to []byte
	if last, ok := record.ItemKey(t.Largest.UserKey); ok {
		to = append(slices.Clone(last), 0)
	}
	_, err := Scan(db, t.Smallest.UserKey[1:], to, func(key []byte, it *record.Item, size int) bool {
		samples, total = append(samples, sample{slices.Clone(key), *it, size}), total+int64(size)
		samples[len(samples)-1].item.Value = nil
		return len(samples) < count && total < int64(count)*bytesPerItem
	})
	for _, s := range samples {
		visit(s.key, &s.item, s.size, int64(float64(weight)*float64(s.size)/float64(total)))
	}
	return err
}

// Compression returns the size of the tables for each byte of their entries.
func Compression(db *pebble.DB) (float64, error) {
	const keyTrailer = 8 // part of the overhead, which Pebble counts with the key
	var stored, raw uint64
	levels, err := db.SSTables(pebble.WithProperties())
	for _, tables := range levels {
		for _, t := range tables {
			stored += t.Size
			raw += t.Properties.RawKeySize + t.Properties.RawValueSize + t.Properties.NumEntries*(entryOverhead-keyTrailer)
		}
	}
	if raw == 0 {
		return 1, damage.OfPebble(err)
	}
	return float64(stored) / float64(raw), damage.OfPebble(err)
}
