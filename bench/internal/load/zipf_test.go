package load

import (
	"math"
	"math/rand/v2"
	"testing"
)

func TestZipfFollowsItsLaw(t *testing.T) {
	const ranks, draws = 1000, 200_000
	for _, exponent := range []float64{0.27, 0.43, 0.8, 1, 1.21} {
		z, random := newZipf(exponent, ranks), rand.New(rand.NewPCG(1, 2))
		var counts [ranks]float64
		for range draws {
			counts[z.rank(random)]++
		}
		var sum, chiSquare float64
		for rank := range counts {
			sum += math.Pow(float64(rank+1), -exponent)
		}
		for rank, got := range counts {
			want := draws * math.Pow(float64(rank+1), -exponent) / sum
			chiSquare += (got - want) * (got - want) / want
		}
		if limit := ranks + 4*math.Sqrt(2*ranks); chiSquare > limit {
			t.Errorf("exponent %v: chi-square is %.0f, want at most %.0f", exponent, chiSquare, limit)
		}
	}
}

func BenchmarkPopularKey(b *testing.B) {
	const keys = 2_000_000
	z, random := newZipf(0.8, keys), rand.New(rand.NewPCG(1, 2))
	for b.Loop() {
		byPopularity.key(z.rank(random), keys)
	}
}
