package load

import (
	"math"
	"math/rand/v2"
)

// zipf draws ranks with a probability proportional to (rank+1)^-exponent. The
// standard library's takes only exponents above 1, and most caches see less.
//
// It uses Hörmann and Derflinger's rejection-inversion, which is exact, costs about
// one logarithm and one exponential a draw, and needs no table that would push
// the server out of the processor's cache.
type zipf struct {
	exponent, ranks float64
	low, high       float64 // the range of area that is drawn from
	squeeze         float64 // a point this close below its rank needs no further test
}

func newZipf(exponent float64, ranks int) zipf {
	z := zipf{exponent: exponent, ranks: float64(ranks)}
	z.low, z.high = z.area(1.5)-1, z.area(z.ranks+0.5)
	z.squeeze = 2 - z.point(z.area(2.5)-math.Pow(2, -exponent))
	return z
}

// area is the integral of x^-exponent from 1 to x.
func (z zipf) area(x float64) float64 {
	if q := 1 - z.exponent; q != 0 {
		return math.Expm1(q*math.Log(x)) / q
	}
	return math.Log(x)
}

// point is the inverse of area.
func (z zipf) point(area float64) float64 {
	if q := 1 - z.exponent; q != 0 {
		return math.Exp(math.Log1p(max(-1, q*area)) / q)
	}
	return math.Exp(area)
}

func (z zipf) rank(random *rand.Rand) int {
	for {
		area := z.low + random.Float64()*(z.high-z.low)
		x := z.point(area)
		k := min(max(math.Floor(x+0.5), 1), z.ranks)
		if k-x <= z.squeeze || area >= z.area(k+0.5)-math.Pow(k, -z.exponent) {
			return int(k) - 1
		}
	}
}
