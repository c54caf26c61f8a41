package load

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
)

const (
	// KeyPrefix begins every key. Nine digits follow, and then any padding.
	KeyPrefix = "key:"
	// MaxKeys is the most keys that a run can have.
	MaxKeys = 1_000_000_000

	minKeySize = len(KeyPrefix) + 9
	maxKeySize = 240 // leaves room for a suffix within the protocol's 250

	poolSize = 1 << 20
)

// data gives each key its name and its value.
type data struct {
	padding string
	pool    []byte // every value is a slice of it
	size    int    // of the largest value
	sizes   []int  // by size class, if they differ
}

func newData(s Spec) data {
	d := data{padding: strings.Repeat("x", max(0, s.KeySize-minKeySize)), size: s.ValueSize}
	if s.MixedSizes {
		d.sizes = mixedSizes()
		d.size = d.sizes[len(d.sizes)-1]
	}
	generate := randomText
	if s.JSON {
		generate = jsonText
	}
	d.pool = generate(rand.New(rand.NewPCG(1, 1)), poolSize+d.size)
	return d
}

func randomText(random *rand.Rand, size int) []byte {
	text := make([]byte, size)
	for i := range text {
		text[i] = byte('!' + random.IntN(94))
	}
	return text
}

// jsonText is a run of records, in which names and words repeat and numbers do not.
func jsonText(random *rand.Rand, size int) (text []byte) {
	words := strings.Fields("active pending closed admin guest member mobile desktop north south east west red green blue amber")
	word := func() string { return words[random.IntN(len(words))] }
	for len(text) < size {
		text = fmt.Appendf(text, `{"id":%d,"session":"%012x","status":%q,"tags":[%q,%q],"score":%d,"verified":%t,"updated_at":%d},`,
			random.IntN(1e8), random.Int64N(1<<48), word(), word(), word(), random.IntN(1000), random.IntN(2) == 0, 1_700_000_000+random.IntN(1e7))
	}
	return text[:size]
}

func (d data) keySize() int { return minKeySize + len(d.padding) }

// appendKey appends some text, such as a command, and then a key.
func (d data) appendKey(p []byte, before string, key int) []byte {
	p = append(p, before...)
	p = append(p, KeyPrefix+"000000000"...)
	for i := len(p) - 1; key > 0; i-- {
		p[i] += byte(key % 10)
		key /= 10
	}
	return append(p, d.padding...)
}

func (d data) value(key int) []byte {
	size := d.size
	if d.sizes != nil {
		size = d.sizes[sizeClass(key)]
	}
	if size == 0 {
		return []byte("0")
	}
	return d.pool[key*7919%poolSize:][:size]
}

func (d data) itemSize(key int) uint64 { return uint64(d.keySize() + len(d.value(key))) }

// sizeClasses is how many different sizes a mix has.
const sizeClasses = 1 << 12

// mixedSizes returns equally likely sizes in rising order. Like those of CacheLib's
// kvcache_l2_reg, they have a median of 4 KB, a mean of 33 KB and a 99th percentile
// of 500 KB. The other quantiles are chosen to give that mean, and to stay below
// the servers' default limit of 1 MiB.
func mixedSizes() []int {
	quantiles := []struct{ share, size float64 }{{0, 64}, {0.1, 300}, {0.5, 4000}, {0.9, 52_000}, {0.99, 500_000}, {1, 1_000_000}}
	sizes := make([]int, sizeClasses)
	for i := range sizes {
		share := (float64(i) + 0.5) / sizeClasses
		if share > quantiles[1].share {
			quantiles = quantiles[1:]
		}
		from, to := quantiles[0], quantiles[1]
		sizes[i] = int(from.size * math.Pow(to.size/from.size, (share-from.share)/(to.share-from.share)))
	}
	return sizes
}

// sizeClass is fixed for each key, and differs between neighbours.
func sizeClass(key int) int { return int(uint32(key) * 2654435761 / (1 << 32 / sizeClasses)) }

// ItemSize is the mean number of bytes in a key and its value.
func (s Spec) ItemSize() int {
	size := s.ValueSize
	if s.MixedSizes {
		sum := 0
		for _, n := range mixedSizes() {
			sum += n
		}
		size = sum / sizeClasses
	}
	return max(s.KeySize, minKeySize) + size
}
