package record

import (
	"errors"
	"math"
	"reflect"
	"testing"
)

func TestReleasedLayout(t *testing.T) {
	const encoded = "\x01\x05\x07\xe8\x07\x09\x02value"
	want := Item{Value: []byte("value"), Flags: 7, Expiry: 1000, CAS: 9, Written: 2000, Stale: true, Held: true}
	if got := append(want.AppendHeader(nil), want.Value...); string(got) != encoded {
		t.Errorf("encoded as %q", got)
	}
	var got Item
	if err := got.Decode(nil, []byte(encoded)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded as %+v (%v)", got, err)
	}
}

func TestShortHeaderIsDamage(t *testing.T) {
	largest := Item{Flags: math.MaxUint32, Expiry: -1, CAS: math.MaxUint64, Written: -1000}
	header := largest.AppendHeader(nil)
	if len(header) > MaxHeaderSize {
		t.Errorf("a header has %d bytes", len(header))
	}
	for n := range header {
		if err := new(Item).Decode([]byte("k"), header[:n]); !errors.Is(err, ErrDamaged) {
			t.Errorf("its first %d bytes gave %v", n, err)
		}
	}
}

func TestMetadataLiesOutsideTheItems(t *testing.T) {
	lower, upper := Bounds(nil, nil)
	if last := AppendItemKey(nil, []byte("\xff\xff")); string(last) < string(lower) || string(last) >= string(upper) {
		t.Errorf("%q is out of bounds", last)
	}
	for _, name := range []string{CASLimitKey, FlushAtKey, BackupAtKey, GroupKey, string(JobKey(1))} {
		if _, isItem := ItemKey([]byte(name)); isItem || name < string(upper) {
			t.Errorf("%q is among the items", name)
		}
	}
}
