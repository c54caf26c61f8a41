package transfer

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/cairn-kv/cairn/store"
)

// items is a View, and what a source gave.
type items []store.Change

func (all items) Scan(_ store.Span, visit func([]byte, *store.Item) bool) error {
	for _, c := range all {
		visit(c.Key, &store.Item{Value: c.Value, Flags: c.Flags, Expiry: c.Expiry})
	}
	return nil
}

func (all items) String() (text string) {
	for _, c := range all {
		text += fmt.Sprintf("%q %d %d %q\n", c.Key, c.Flags, c.Expiry, c.Value)
	}
	return text
}

func collect(source *Source) (all items, err error) {
	err = source.read(func(c *store.Change) error {
		all = append(all, store.Change{Key: bytes.Clone(c.Key), Value: bytes.Clone(c.Value), Flags: c.Flags, Expiry: c.Expiry})
		return nil
	})
	return all, err
}

func read(text string) (items, error) { return collect(FromStream(strings.NewReader(text))) }

func (all items) dump(t testing.TB) string {
	var out strings.Builder
	_, err := WriteDump(t.Context(), &out, all, store.Span{}, func(int64) {})
	must(t, err)
	return out.String()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func file(t testing.TB, name string) string {
	content, err := os.ReadFile("testdata/" + name)
	must(t, err)
	return string(content)
}

// variants returns text as people and their tools save it.
func variants(t *testing.T, text string) []string {
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	all := []string{text, windows, "\ufeff" + windows, strings.TrimSuffix(text, "\n"), text + "\n\n"}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, bom := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoded, err := unicode.UTF16(order, bom).NewEncoder().String(windows)
			must(t, err)
			all = append(all, encoded)
		}
	}
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, err := z.Write([]byte(windows))
	must(t, err)
	must(t, z.Close())
	return append(all, zipped.String())
}

func dumpFixture() items {
	return items{
		{Key: []byte("\x00\xff\n "), Value: []byte("\x00\x01\x02\x03\r\n"), Flags: 1<<32 - 1, Expiry: 4102444800123},
		{Key: []byte("empty")},
		{Key: []byte("end"), Value: []byte("fifty % of the text\n")},
	}
}

// The fixture was written by the release that introduced the format.
func TestDumpFormat1HoweverItWasSaved(t *testing.T) {
	for i, text := range variants(t, file(t, "format1.dump")) {
		if got, err := read(text); err != nil || got.String() != dumpFixture().String() {
			t.Errorf("variant %d gave %v and\n%s", i, err, got)
		}
	}
}

func TestEveryCutAndFlipOfADumpIsNoticed(t *testing.T) {
	whole := dumpFixture().dump(t)
	for i := range len(whole) - 1 {
		flipped := []byte(whole)
		flipped[i] ^= 1
		for _, text := range []string{whole[:i], string(flipped)} {
			if got, err := read(text); err == nil || !strings.HasPrefix(dumpFixture().String(), got.String()) {
				t.Errorf("%q gave %v and\n%s", text, err, got)
			}
		}
	}
	lines := slices.Collect(strings.Lines(whole))
	if _, err := read(strings.Join(slices.Delete(lines, 1, 2), "")); err == nil {
		t.Error("a lost line was not noticed")
	}
}

func FuzzDump(f *testing.F) {
	f.Add([]byte(dumpFixture().dump(f)), []byte("key"))
	f.Add(bytes.Repeat([]byte("long %"), 60_000), []byte("%"))
	f.Fuzz(func(t *testing.T, data, key []byte) {
		_, _ = read(string(data)) // it must not panic
		if !store.ValidKey(key) {
			return
		}
		want := items{{Key: key, Value: data}}
		if got, err := read(want.dump(t)); err != nil || got.String() != want.String() {
			t.Errorf("got %v and\n%s", err, got)
		}
	})
}
