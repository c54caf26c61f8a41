package archive

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

func sampleEffects(t testing.TB) []byte {
	var b pebble.Batch
	header := (&record.Item{CAS: 7}).AppendHeader(nil)
	err := errors.Join(index.Put(&b, []byte("k"), header, []byte("value")), index.Amend(&b, []byte("k"), header), index.Delete(&b, []byte("gone")),
		index.DeleteAll(&b), b.LogData(record.Event{Job: 1, Items: 2, Text: "rdelete"}.Encode(), nil))
	if err != nil {
		t.Fatal(err)
	}
	return b.Repr()
}

func encoded(t testing.TB, frames []byte) []byte {
	var object bytes.Buffer
	err := encode(&object, "name", nil, func(w io.Writer) error {
		_, err := w.Write(frames)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return object.Bytes()
}

// framesOf writes an object's frames out again.
func framesOf(object []byte) (frames []byte, err error) {
	err = decode(bytes.NewReader(object), "name", "place", nil, func(f frame) error {
		frames = append(append(frames, f.appendHeader(nil)...), f.effects...)
		return nil
	})
	return frames, err
}

func TestEveryFlipAndCutOfAnObjectIsFoundOrHarmless(t *testing.T) {
	f := frame{1, Stamp{2, 3}, sampleEffects(t)}
	want := append(f.appendHeader(nil), f.effects...)
	object := encoded(t, want)
	for i := range 8 * len(object) {
		flipped := bytes.Clone(object)
		flipped[i/8] ^= 1 << (i % 8)
		for _, bad := range [][]byte{flipped, object[:i/8]} {
			if got, err := framesOf(bad); !errors.Is(err, damage.ErrDamaged) && (err != nil || !bytes.Equal(got, want)) {
				t.Fatalf("at bit %d: %v", i, err)
			}
		}
	}
}

// FuzzObject takes its input both as an object and as the frames of one with a good checksum.
func FuzzObject(f *testing.F) {
	one := frame{1, Stamp{2, 3}, sampleEffects(f)}
	frames := append(one.appendHeader(nil), one.effects...)
	f.Add(frames)
	f.Add(encoded(f, frames))
	f.Fuzz(func(t *testing.T, input []byte) {
		if _, err := framesOf(input); err != nil && !errors.Is(err, damage.ErrDamaged) && !errors.Is(err, ErrNoIdentity) {
			t.Errorf("as an object: %v", err)
		}
		if got, err := framesOf(encoded(t, input)); !errors.Is(err, damage.ErrDamaged) && !bytes.Equal(got, input) {
			t.Errorf("as frames: %q, with %v", got, err)
		}
	})
}

// FuzzEffects checks that what a restore passes on is itself good, and holds no key of the log's own.
func FuzzEffects(f *testing.F) {
	f.Add(sampleEffects(f))
	f.Fuzz(func(t *testing.T, effects []byte) {
		if wellFormed(effects) {
			(&spanReader{jobs: map[uint64]int{}}).noteEvents(frame{effects: effects})
		}
		r := newReplayer(func(batch []byte) error {
			for rest := batchrepr.Read(batch); len(rest) > 0; {
				kind, name, _, _, err := rest.Next()
				if _, isItem := record.ItemKey(name); err != nil || !isItem && !isShared(name) && kind != pebble.InternalKeyKindRangeDelete {
					return errors.Join(fmt.Errorf("passed on %v of %q", kind, name), err)
				}
			}
			return nil
		}, nil)
		if err := cmp.Or(r.add(effects), r.finish()); err != nil && !errors.Is(err, errBadEffects) {
			t.Error(err)
		}
	})
}

func TestWriteBufferKeepsWhatEachKeyEndsWith(t *testing.T) {
	var in pebble.Batch
	long := strings.Repeat("k", 20)
	for _, w := range []string{"set " + long + "b 1", "merge a 2", "set a 3", "merge a 4", "merge a 5", "set " + long + "a 6", "merge c 7", "delete c", "merge d 8", "set a\x00 9"} {
		switch words := strings.Fields(w); words[0] {
		case "set":
			_ = in.Set([]byte(words[1]), []byte(words[2]), nil) // a batch with no store cannot fail
		case "merge":
			_ = in.Merge([]byte(words[1]), []byte(words[2]), nil)
		default:
			_ = in.Delete([]byte(words[1]), nil)
		}
	}
	var b writeBuffer
	for rest := in.Reader(); len(rest) > 0; {
		encoded := rest
		_, _, _, _, _ = rest.Next() //nolint:dogsled // only its length matters
		b.add(encoded[:len(encoded)-len(rest)])
	}
	b.sort()
	var got string
	err := b.drain(func(batch []byte) error {
		for rest := batchrepr.Read(batch); len(rest) > 0; {
			_, name, value, _, _ := rest.Next() // an error would show in the text
			got += fmt.Sprintf("%s=%s ", name, value)
		}
		got += "| "
		return nil
	})
	if want := "a=3 a\x00=9 c= " + long + "a=6 " + long + "b=1 | a=5 d=8 | "; got != want || err != nil {
		t.Errorf("got %q (%v), want %q", got, err, want)
	}
}

func TestMarkerOfANewerFormatIsToldFromADamagedOne(t *testing.T) {
	flipped := strings.Replace(encodeMarker([]string{"A"}), " 1", " 3", 1)
	for text, want := range map[string]error{
		flipped: damage.ErrDamaged, "cairn archive 3\nA\n00000000\n": datadir.ErrNewerFormat, "cairn archive 3\n": datadir.ErrNewerFormat,
	} {
		if _, err := parseMarker(text, "place"); !errors.Is(err, want) {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestRestoredStoreKeepsItsGroupsName(t *testing.T) {
	for names, want := range map[string]string{"A": "A", "A encrypted": "A", "A G encrypted": "A G", "A G encrypted H": "A H"} {
		if got := strings.Join(identityFrom(strings.Fields(names)), " "); got != want {
			t.Errorf("%q gave %q", names, got)
		}
	}
}

func FuzzNames(f *testing.F) {
	f.Add(encodeMarker([]string{"A", "B"}))
	f.Add("20261221T140500.000Z-20261221T140459.000Z-" + Stamp{1, 2}.String() + "-" + Stamp{3, 2}.String() + eventsSuffix)
	f.Add("20261221T140500.000Z-" + Stamp{1, 2}.String())
	f.Add("20261221T140500.000Z-" + Stamp{}.String() + "-" + Stamp{1, 2}.String())
	f.Fuzz(func(t *testing.T, text string) {
		if names, err := parseMarker(text, "place"); err == nil && len(identityFrom(names)) == 0 {
			t.Error("a marker has no owner")
		}
		if p, ok := parsePiece("t", text); ok {
			if again, _ := parsePiece("t", path.Base(p.name())); again != p {
				t.Errorf("%+v became %+v", p, again)
			}
		}
		if b, ok := parseBase("t", text); ok {
			if again, _ := parseBase("t", path.Base(b.folder())); again != b {
				t.Errorf("%+v became %+v", b, again)
			}
		}
	})
}
