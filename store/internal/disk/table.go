package disk

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

// No table's footer is as long as this. Each longer read is of one whole block.
const longerThanFooter = 256

// PebbleChecksum is the CRC that Pebble gives the blocks of a table and the chunks of a manifest.
func PebbleChecksum(p []byte) uint32 {
	sum := crc32.Checksum(p, crc32.MakeTable(crc32.Castagnoli))
	return (sum>>15 | sum<<17) + 0xa282ead8
}

// IsTable reports whether a file is one of Pebble's tables.
func IsTable(name string) bool { return strings.HasSuffix(name, ".sst") }

// checkedTable checks each block before Pebble does. When Pebble finds a bad one, it flips every
// bit in turn to see which was wrong, and that takes it many seconds in a large block.
type checkedTable struct {
	vfs.File
	path string
}

func (t checkedTable) ReadAt(p []byte, offset int64) (int, error) {
	n, err := t.File.ReadAt(p, offset)
	switch sumAt := len(p) - 4; {
	case n < len(p) && errors.Is(err, io.EOF):
		return n, damage.At(t.path, offset+int64(n), "it ends too soon")
	case n < len(p):
		return n, damage.OfRead(t.path, offset, err)
	case n >= longerThanFooter && PebbleChecksum(p[:sumAt]) != binary.LittleEndian.Uint32(p[sumAt:]):
		return 0, damage.At(t.path, offset, "a block's checksum does not match")
	}
	return n, err
}
