package datadir

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/record"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

func TestOnlyTheLastRecordOfAManifestMayBeTorn(t *testing.T) {
	// They fill a block exactly, leave less than a header of one, and span several.
	for _, sizes := range [][]int{{20, 30, 40}, {blockSize - chunkHeaderSize, 9, 9}, {9, blockSize - 9 - 2*chunkHeaderSize - 3, 9}, {9, 2 * blockSize, blockSize}} {
		var file bytes.Buffer
		var ends []int
		w := record.NewWriter(&file)
		for _, size := range sizes {
			end, err := w.WriteRecord(bytes.Repeat([]byte{'r'}, size))
			must(t, err)
			ends = append(ends, int(end))
		}
		must(t, w.Close())
		read := func(content []byte) (Manifest, error) {
			fs := vfs.NewMem()
			must(t, errors.Join(disk.MakeDir(fs, "pebble"), disk.Replace(fs, "pebble/marker.manifest.000001.MANIFEST-000007", nil), disk.Replace(fs, "pebble/MANIFEST-000007", content)))
			return ReadManifest(fs)
		}
		if m, err := read(file.Bytes()); err != nil || m != (Manifest{Name: "pebble/MANIFEST-000007"}) {
			t.Fatalf("%v: got %v, %v", sizes, m, err)
		}
		for at := 0; at < file.Len(); at += 1 + at/8 {
			flipped := slices.Clone(file.Bytes())
			flipped[at] ^= 1 << (at % 8)
			if m, err := read(flipped); at < ends[1] && damage.As(err) == nil || at >= nextChunk(ends[1]) && (err != nil || !m.Torn) {
				t.Fatalf("%v: a flip at byte %d gave %v, %v", sizes, at, m, err)
			}
			if _, err := read(file.Bytes()[:at]); (err != nil) != (at < ends[0]) {
				t.Fatalf("%v: with %d bytes left: %v", sizes, at, err)
			}
		}
	}
}
