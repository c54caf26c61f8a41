package rangeops

import (
	"bytes"
	"math/big"
	"math/bits"

	"github.com/cairn-kv/cairn/store"
)

// Count lets go of the engine after this much.
const (
	countItems = 8192
	countBytes = 4 << 20
)

// Totals describes the items of an interval.
type Totals struct {
	Items, Bytes uint64 // Bytes is that of their values

	// Counters is how many of them are numbers, as store.Item.Number reads those.
	// Their sum is SumHigh times 2^64, plus SumLow.
	Counters, SumHigh, SumLow uint64
}

// Sum returns that of the counters.
func (t Totals) Sum() *big.Int {
	sum := new(big.Int).SetUint64(t.SumHigh)
	return sum.Lsh(sum, 64).Add(sum, new(big.Int).SetUint64(t.SumLow))
}

func (t *Totals) add(it *store.Item) {
	t.Items, t.Bytes = t.Items+1, t.Bytes+uint64(len(it.Value))
	if n, ok := it.Number(); ok {
		low, carry := bits.Add64(t.SumLow, n, 0)
		t.Counters, t.SumHigh, t.SumLow = t.Counters+1, t.SumHigh+carry, low
	}
}

// Count adds up the live items of an interval in one snapshot, or the first so many of them if limit
// is not zero. It reads every value, since one of any length may be a number.
func Count(engine store.Engine, iv Interval, limit uint64) (t Totals, err error) {
	err = withSnapshot(engine, func(snapshot store.Snapshot) (err error) {
		for span, more := iv.span(), true; more && err == nil; {
			before := t
			more = false
			err = snapshot.Scan(span, func(key []byte, it *store.Item) bool {
				if t.add(it); t.Items == limit {
					return false
				}
				if more = t.Items-before.Items == countItems || t.Bytes-before.Bytes >= countBytes; more {
					span.From = append(bytes.Clone(key), 0)
				}
				return !more
			})
		}
		return err
	})
	if err != nil {
		return Totals{}, err
	}
	return t, nil
}
