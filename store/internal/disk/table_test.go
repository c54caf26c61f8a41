package disk

import (
	"encoding/binary"
	"errors"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Pebble would search such a block for its flipped bit, for many seconds.
func TestDamagedBlockNeverReachesPebble(t *testing.T) {
	block := make([]byte, 1500<<10)
	block = binary.LittleEndian.AppendUint32(block, PebbleChecksum(block))
	for flip, want := range map[byte]string{0: "", 1: "damaged file 000001.sst: at byte 0"} {
		fs := vfs.NewMem()
		block[1000] = flip
		if err := Replace(fs, "000001.sst", block); err != nil {
			t.Fatal(err)
		}
		f, err := NewGuard(fs, ".", "ballast", func() {}).Open("000001.sst")
		if err == nil {
			_, err = f.ReadAt(make([]byte, len(block)), 0)
			err = errors.Join(err, f.Close())
		}
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
