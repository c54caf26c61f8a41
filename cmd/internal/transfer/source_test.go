package transfer

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

// berkeleyDump writes items as db_dump would for a memcachedb of the given byte order.
func (all items) berkeleyDump(order binary.AppendByteOrder, printable bool) string {
	var out strings.Builder
	format := map[bool]string{false: "bytevalue", true: "print"}[printable]
	fmt.Fprintf(&out, "VERSION=3\nformat=%s\ntype=btree\nHEADER=END\n", format)
	for _, c := range all {
		suffix := fmt.Sprintf(" %d %d\r\n", int32(c.Flags), len(c.Value))
		record := append(order.AppendUint32(nil, uint32(len(c.Value)+2)), byte(len(suffix)), byte(len(c.Key)), 0, 0)
		for _, field := range [][]byte{c.Key, fmt.Appendf(record, "%s\x00%s%s\r\n", c.Key, suffix, c.Value)} {
			if !printable {
				fmt.Fprintf(&out, " %x\n", field)
				continue
			}
			out.WriteByte(' ')
			for _, b := range field {
				switch {
				case b == '\\':
					out.WriteString(`\\`)
				case b >= ' ' && b < 0x7f:
					out.WriteByte(b)
				default:
					fmt.Fprintf(&out, `\%02x`, b)
				}
			}
			out.WriteByte('\n')
		}
	}
	return out.String() + "DATA=END\n"
}

func berkeleyFixture() items {
	return items{{Key: []byte(`a\b`), Value: []byte("\\00 \r\n\xff "), Flags: 1 << 31}, {Key: []byte("DATA=END")}}
}

func TestBerkeleyDumpHoweverItWasMadeAndSaved(t *testing.T) {
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		for _, printable := range []bool{false, true} {
			for i, text := range variants(t, berkeleyFixture().berkeleyDump(order, printable)) {
				if got, err := read(text); err != nil || got.String() != berkeleyFixture().String() {
					t.Errorf("%v, variant %d gave %v and\n%s", order, i, err, got)
				}
			}
		}
	}
}

func TestDamagedBerkeleyDumpNamesTheRecord(t *testing.T) {
	whole := berkeleyFixture().berkeleyDump(binary.LittleEndian, true)
	for i := range len(whole) - 1 {
		if got, err := read(whole[:i]); err == nil || !strings.HasPrefix(berkeleyFixture().String(), got.String()) {
			t.Errorf("%q gave %v and\n%s", whole[:i], err, got)
		}
	}
	for _, test := range [][3]string{
		{" 0 0", " 0 1", `record 2 (line 8) with the key "DATA=END" is damaged`},
		{`\02\00`, `\03\00`, "record 2"},
		{`\ff`, `\fg`, "record 1"},
		{"\nDATA=END\n", "\n", "truncated at record 3"},
		{"\nDATA=END\n", "\nDATA=END\nVERSION=3\n", "more after the end marker"},
		{"btree", "recno", `type is "recno"`},
	} {
		if _, err := read(strings.Replace(whole, test[0], test[1], 1)); err == nil || !strings.Contains(err.Error(), test[2]) {
			t.Errorf("%q gave %v", test, err)
		}
	}
}

func FuzzBerkeleyDump(f *testing.F) {
	f.Add(berkeleyFixture().berkeleyDump(binary.LittleEndian, true))
	f.Add(berkeleyFixture().berkeleyDump(binary.BigEndian, false))
	f.Fuzz(func(t *testing.T, text string) {
		got, _ := read(text) // whatever came before an error must be sound too
		for i := range got {
			got[i].Expiry = store.Never
		}
		if again, err := read(got.berkeleyDump(binary.BigEndian, true)); err != nil || again.String() != got.String() {
			t.Errorf("read\n%sand then %v and\n%s", got, err, again)
		}
	})
}

// BenchmarkImport is what "cairn import" does with a file: it reads it twice.
func BenchmarkImport(b *testing.B) {
	const n = 200_000
	all := make(items, n)
	for i := range all {
		all[i] = store.Change{Key: fmt.Appendf(nil, "key:%08d", i), Value: fmt.Appendf(nil, "%0100d", i*7919)}
	}
	text, quiet := all.berkeleyDump(binary.LittleEndian, false), func(int64) {}
	for b.Loop() {
		must(b, FromStream(strings.NewReader(text)).Check(b.Context(), quiet))
		_, err := Import{Report: quiet}.Load(b.Context(), FromStream(strings.NewReader(text)), b.TempDir(), store.Options{})
		must(b, err)
	}
	b.ReportMetric(float64(b.N*n)/b.Elapsed().Seconds(), "items/s")
}
