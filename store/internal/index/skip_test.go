package index

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"
)

func TestPastDamageFindsTheEndOfABlock(t *testing.T) {
	key := rapid.SliceOfN(rapid.SampledFrom([]byte{0, 1, 'a', 'b', 0xfe, 0xff}), 0, 6)
	rapid.Check(t, func(t *rapid.T) {
		from, last := key.Draw(t, "from"), key.Draw(t, "last")
		if bytes.Compare(from, last) > 0 {
			from, last = last, from
		}
		seeks := 0
		got := PastDamage(from, func(key []byte) bool {
			seeks++
			return bytes.Compare(key, last) <= 0
		})
		if !bytes.Equal(got, append(last, 0)) || seeks > 70 {
			t.Fatalf("got %q after %d seeks", got, seeks)
		}
	})
	if got := PastDamage([]byte("a"), func([]byte) bool { return true }); got != nil {
		t.Errorf("where every seek fails, got %q", got)
	}
}
