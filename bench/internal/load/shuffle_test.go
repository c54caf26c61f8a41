package load

import "testing"

func TestShuffleGivesEachKeyOnce(t *testing.T) {
	for _, keys := range []int{1, 2, 3, 100, 1024, 1025, 50_000} {
		seen := make([]bool, keys)
		for position := range keys {
			key := forFilling.key(position, keys)
			if seen[key] {
				t.Fatalf("key %d of %d came twice", key, keys)
			}
			seen[key] = true
		}
	}
}

func TestShufflesAreScatteredAndUnrelated(t *testing.T) {
	const keys, first = 2_000_000, 10_000
	var tenths [10]int
	popular, shared := map[int]bool{}, 0
	for position := range first {
		key := byPopularity.key(position, keys)
		popular[key] = true
		tenths[key*10/keys]++
	}
	for i, n := range tenths {
		if n < 850 || n > 1150 {
			t.Errorf("tenth %d of the keys has %d of the %d most popular", i, n, first)
		}
	}
	for position := range first {
		if popular[forFilling.key(position, keys)] {
			shared++
		}
	}
	if chance := first * first / keys; shared > 2*chance {
		t.Errorf("%d of the first keys filled are popular, want about %d", shared, chance)
	}
}
