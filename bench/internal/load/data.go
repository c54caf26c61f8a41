package load

import "math/rand/v2"

const (
	// KeyPrefix begins every key, and nine digits follow.
	KeyPrefix = "key:"
	maxKeys   = 1_000_000_000

	poolSize = 1 << 20
)

func appendKey(p []byte, key int) []byte {
	p = append(p, KeyPrefix+"000000000"...)
	for i := len(p) - 1; key > 0; i, key = i-1, key/10 {
		p[i] += byte(key % 10)
	}
	return p
}

// data gives each key its value.
type data struct {
	pool []byte
	size int
}

func newData(size int) data {
	random := rand.New(rand.NewPCG(1, 1))
	pool := make([]byte, poolSize+size)
	for i := range pool {
		pool[i] = byte('!' + random.IntN(94))
	}
	return data{pool, size}
}

func (d data) value(key int) []byte {
	if d.size == 0 {
		return []byte("0")
	}
	return d.pool[key*7919%poolSize:][:d.size]
}
