package index

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/record"
)

func TestSampleWeighsEachPartOfTheKeysByItsBytes(t *testing.T) {
	db, random := newIndex(t), rand.NewChaCha8([32]byte{})
	for prefix, items := range map[string]int{"p": 1000, "q": 3000} {
		b, value := db.NewBatch(), make([]byte, 50)
		for i := range items {
			_, _ = random.Read(value) // it cannot fail
			must(t, Put(b, fmt.Appendf(nil, "%s%04d", prefix, i), new(record.Item).AppendHeader(nil), value))
		}
		must(t, errors.Join(PutNumber(b, record.CASLimitKey, 8), b.Commit(pebble.NoSync), db.Flush()))
	}
	weights, shown := map[byte]int64{}, 0
	must(t, Sample(db, 256, func(key []byte, _ *record.Item, _ int, weight int64) {
		weights[key[0]] += weight
		shown++
	}))
	if shown < 200 || shown > 256 {
		t.Errorf("the sample has %d items", shown)
	}
	for _, prefix := range []byte("pq") {
		size, err := db.EstimateDiskUsage(record.Bounds([]byte{prefix}, []byte{prefix + 1}))
		if want := int64(size); err != nil || weights[prefix] < want*9/10 || weights[prefix] > want*11/10 {
			t.Errorf("%c weighs %d, and takes %d bytes (%v)", prefix, weights[prefix], size, err)
		}
	}
}
