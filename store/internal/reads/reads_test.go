package reads

import (
	"math/rand/v2"
	"testing"
)

func TestEachReadGivesAChanceUpToThree(t *testing.T) {
	for _, hash := range []uint64{0, 0x1234_5678, 1<<64 - 1} {
		for reads, want := range []int{0, 1, 2, 3, 3, 3} {
			f, chances := New(0), 0
			for range reads {
				f.Note(hash)
			}
			for chances < 9 && f.Has(hash) && f.Spend(hash) {
				chances++
			}
			if chances != want || f.Spend(hash) {
				t.Errorf("%d reads of %x gave %d chances", reads, hash, chances)
			}
		}
	}
}

func TestFullBucketForgetsTheLeastRead(t *testing.T) {
	f := New(8)
	for _, key := range []uint64{1, 1, 2, 2, 3, 4, 4, 5} {
		f.Note(key << countBits)
	}
	for key, want := range map[uint64]bool{1: true, 2: true, 3: false, 4: true, 5: true} {
		if f.Spend(key<<countBits) != want || f.Has(key<<countBits) {
			t.Errorf("key %d should have had one chance: %t", key, want)
		}
	}
}

func TestHalfFullFilterIsSeldomWrong(t *testing.T) {
	const keys = 10_000
	f, noted := New(4*keys), rand.New(rand.NewPCG(1, 1))
	for range keys {
		f.Note(noted.Uint64())
	}
	noted, others := rand.New(rand.NewPCG(1, 1)), rand.New(rand.NewPCG(2, 2))
	var forgotten, imagined int
	for range keys {
		if !f.Has(noted.Uint64()) {
			forgotten++
		}
		if f.Has(others.Uint64()) {
			imagined++
		}
	}
	if forgotten > keys/6 || imagined > keys/1000 {
		t.Errorf("it forgot %d keys, and imagined %d", forgotten, imagined)
	}
}
