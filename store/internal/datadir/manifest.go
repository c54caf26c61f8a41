package datadir

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"math"
	"path"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Pebble's manifest lists its tables, as a series of records. Each is synced before the next is
// written, so only the last can be torn. A record is one or more chunks, none of which crosses
// the end of a block:
//
//	4  checksum of the type and the payload
//	2  size of the payload
//	1  type
const (
	blockSize       = 32 << 10
	chunkHeaderSize = 7

	wholeChunk, firstChunk, middleChunk, lastChunk = 1, 2, 3, 4
)

// Manifest describes a manifest that is sound.
type Manifest struct {
	Name string // in the data directory
	Torn bool   // its last record is not whole, as after a crash
}

// ReadManifest checks the manifest of an image. Pebble would take any bad record for its end.
func ReadManifest(image vfs.FS) (m Manifest, err error) {
	const marker = "marker.manifest."
	names, err := image.List(disk.PebbleDir)
	if err != nil {
		return m, err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, marker) })
	if len(names) == 0 {
		return m, damage.Missing(path.Join(disk.PebbleDir, marker+"*"))
	}
	m.Name = path.Join(disk.PebbleDir, strings.TrimPrefix(path.Ext(slices.Max(names)), "."))
	content, err := disk.ReadFile(image, m.Name, math.MaxInt64)
	if errors.Is(err, fs.ErrNotExist) {
		return m, damage.Missing(m.Name)
	} else if err != nil {
		return m, err
	}
	whole := wholeRecords(content)
	if whole == 0 || hasRecordAfter(content, nextChunk(whole)) {
		return m, damage.At(m.Name, int64(whole), "a record that had been synced fails its checksum or is cut short")
	}
	m.Torn = nextChunk(whole) < len(content)
	return m, nil
}

// nextChunk passes over the end of a block that is too short for one.
func nextChunk(at int) int {
	if left := blockSize - at%blockSize; left < chunkHeaderSize {
		return at + left
	}
	return at
}

// chunkAt returns the type and the end of a chunk, or 0 if none is whole there.
func chunkAt(content []byte, at int) (kind byte, end int) {
	if at+chunkHeaderSize > len(content) {
		return 0, 0
	}
	kind, end = content[at+6], at+chunkHeaderSize+int(binary.LittleEndian.Uint16(content[at+4:]))
	if kind < wholeChunk || kind > lastChunk || end > min(len(content), (at/blockSize+1)*blockSize) ||
		disk.PebbleChecksum(content[at+6:end]) != binary.LittleEndian.Uint32(content[at:]) {
		return 0, 0
	}
	return kind, end
}

// wholeRecords returns where the unbroken run of records from the beginning ends.
func wholeRecords(content []byte) (whole int) {
	for at := 0; ; {
		kind, end := chunkAt(content, nextChunk(at))
		if continues := kind == middleChunk || kind == lastChunk; kind == 0 || continues != (at > whole) {
			return whole
		}
		at = end
		if kind == wholeChunk || kind == lastChunk {
			whole = end
		}
	}
}

func hasRecordAfter(content []byte, start int) bool {
	for at := start + 1; at < len(content); at++ {
		if kind, _ := chunkAt(content, at); kind == wholeChunk || kind == firstChunk {
			return true
		}
	}
	return false
}
