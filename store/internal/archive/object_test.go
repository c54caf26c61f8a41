package archive

import (
	"bytes"
	"errors"
	"io"
	"path"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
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
			(&survey{jobs: map[uint64]int{}}).noteEvents(frame{effects: effects})
		}
		r := &replayer{batch: new(pebble.Batch), batches: make(chan *pebble.Batch, len(effects)+1)}
		if err := r.add(effects); err != nil && !errors.Is(err, errBadEffects) {
			t.Errorf("refused with %v", err)
		}
		r.flush()
		for close(r.batches); len(r.batches) > 0; {
			for rest := (<-r.batches).Reader(); len(rest) > 0; {
				kind, name, _, _, err := rest.Next()
				_, isItem := record.ItemKey(name)
				if err != nil || !isItem && !isShared(name) && kind != pebble.InternalKeyKindRangeDelete && kind != pebble.InternalKeyKindLogData {
					t.Fatalf("passed on %v of %q (%v)", kind, name, err)
				}
			}
		}
	})
}

func FuzzNames(f *testing.F) {
	f.Add(encodeMarker([]string{"A", "B"}))
	f.Add("20261221T140500.000Z-20261221T140459.000Z-" + Stamp{1, 2}.String() + "-" + Stamp{3, 2}.String() + eventsSuffix)
	f.Add("20261221T140500.000Z-" + Stamp{1, 2}.String())
	f.Fuzz(func(t *testing.T, text string) {
		if names, err := parseMarker(text, "place"); err == nil && len(names) == 0 {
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
