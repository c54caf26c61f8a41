package reads

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestRecentListsAKeyOnceInEachRound(t *testing.T) {
	r, long := NewRecent(), strings.Repeat("k", 255)
	for range 2 {
		for _, key := range []string{"a", "a", long, long} {
			r.Note([]byte(key))
		}
		var got []string
		list := r.Take()
		EachKey(append(list, "\x09cut"...), func(key []byte) { got = append(got, string(key)) })
		if !slices.Equal(got, []string{"a", long}) {
			t.Errorf("got %q", got)
		}
	}
	for i := range maxRecent {
		r.Note(fmt.Append(nil, i))
	}
	if n := len(r.Take()); n > maxRecent+256 {
		t.Errorf("it grew to %d bytes", n)
	}
}
