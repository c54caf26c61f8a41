package load

import (
	"bytes"
	"compress/flate"
	"math"
	"slices"
	"testing"
)

func TestMixedSizes(t *testing.T) {
	s := Spec{MixedSizes: true}
	d, sizes, sum := newData(s), make([]int, 100_000), 0
	for key := range sizes {
		sizes[key] = len(d.value(key))
		sum += sizes[key]
	}
	slices.Sort(sizes)
	for _, c := range []struct {
		name      string
		got, want int
	}{{"median", sizes[50_000], 4000}, {"mean", sum / len(sizes), 33_000}, {"item size", s.ItemSize(), 33_000}, {"99th percentile", sizes[99_000], 500_000}} {
		if math.Abs(float64(c.got)/float64(c.want)-1) > 0.03 {
			t.Errorf("the %s is %d, want about %d", c.name, c.got, c.want)
		}
	}
}

func TestOnlyJSONCompressesWell(t *testing.T) {
	for _, c := range []struct {
		json      bool
		low, high float64
	}{{false, 0.8, 1.1}, {true, 0.2, 0.45}} {
		const keys, size = 40, 100 // a block of a table
		d := newData(Spec{ValueSize: size, JSON: c.json})
		var packed bytes.Buffer
		w, err := flate.NewWriter(&packed, flate.BestSpeed)
		must(t, err)
		for key := range keys {
			_, err := w.Write(d.value(key))
			must(t, err)
		}
		must(t, w.Close())
		if share := float64(packed.Len()) / (keys * size); share < c.low || share > c.high {
			t.Errorf("with JSON %t, values shrink to %.2f, want %v to %v", c.json, share, c.low, c.high)
		}
	}
}
