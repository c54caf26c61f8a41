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

const placed = "\x02\x02\x07\xe8\x07\x09\x02" + "\x03\xac\x02\x80\x04\x04\x03\x02\x01"

func TestLayoutWithAPlace(t *testing.T) {
	want := Item{Place: Place{Segment: 3, Offset: 300, Size: 512, Sum: 0x01020304}, Flags: 7, Expiry: 1000, CAS: 9, Written: 2000, Claimed: true}
	if got := want.AppendRecord(nil); string(got) != placed {
		t.Errorf("encoded as %q", got)
	}
	got := Item{Value: []byte("earlier")}
	if err := got.Decode(nil, []byte(placed)); err != nil || !reflect.DeepEqual(got, want) || !got.InLog() || got.Size() != 512 {
		t.Errorf("decoded as %+v (%v)", got, err)
	}
	// The header alone leaves the directory, so it must not speak of a place.
	if err := got.Decode(nil, append(want.AppendHeader(nil), 'v')); err != nil || got.InLog() || got.Size() != 1 {
		t.Errorf("the header was decoded as %+v (%v)", got, err)
	}
}

func TestMalformedPlaceIsDamage(t *testing.T) {
	records := []string{placed + "\x00", placed[:7] + "\x00" + placed[8:], placed[:10] + "\x80\x80\x80\x80\x08" + placed[12:]}
	for n := range placed {
		records = append(records, placed[:n])
	}
	for _, record := range records {
		if err := new(Item).Decode([]byte("k"), []byte(record)); !errors.Is(err, ErrDamaged) {
			t.Errorf("%q gave %v", record, err)
		}
	}
}

func TestClientCASFitsTheReleasedLayout(t *testing.T) {
	const encoded = "\x01\x00\x00\x00\x4d" + "\x89\x80\x80\x80\x80\x20" + "value"
	want := Item{Value: []byte("value"), CAS: 9, ClientCAS: 77}
	if got := want.AppendRecord(nil); string(got) != encoded {
		t.Errorf("encoded as %q", got)
	}
	var got Item
	if err := got.Decode(nil, []byte(encoded)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded as %+v (%v)", got, err)
	}
	if err := got.Decode(nil, []byte(placed)); err != nil || got.ClientCAS != 0 {
		t.Errorf("the next record was decoded as %+v (%v)", got, err)
	}
}
