package disk

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

const (
	// compactionCategory is Pebble's mark on the tables that a compaction writes. Any other table is taken
	// for a flush's, so a change of Pebble's marks cannot let a flush overtake the log.
	compactionCategory vfs.DiskWriteCategory = "pebble-compaction"

	// tablePiece is how much of a table is written between rests.
	tablePiece = 32 << 10

	// No table's footer is as long as this. Each longer read is of one whole block.
	longerThanFooter = 256
)

// IsTable reports whether a file is one of Pebble's tables.
func IsTable(name string) bool { return strings.HasSuffix(name, ".sst") }

// FlushOrder keeps Pebble from making a write durable before the log has.
type FlushOrder struct{ syncLog atomic.Pointer[func() error] }

// After has each flush call syncLog before it writes a table, and go on only if that succeeds.
func (o *FlushOrder) After(syncLog func() error) { o.syncLog.Store(&syncLog) }

func (o *FlushOrder) admit(category vfs.DiskWriteCategory) error {
	syncLog := o.syncLog.Load()
	if syncLog == nil || category == compactionCategory {
		return nil
	}
	return (*syncLog)()
}

// Pacer slows the writing of tables down.
type Pacer struct {
	rest        atomic.Pointer[func(time.Duration)]
	pausedUntil atomic.Pointer[time.Time]
}

// RestWith has whoever writes a table call rest after each piece, with the time that the piece took.
func (p *Pacer) RestWith(rest func(worked time.Duration)) { p.rest.Store(&rest) }

// PauseCompactions has them wait for d before they write, unless room is being reclaimed or the
// store is closing. Pebble retries one that has failed at once, and for ever.
func (p *Pacer) PauseCompactions(d time.Duration) { p.pausedUntil.Store(new(time.Now().Add(d))) }

func (p *Pacer) paused() bool {
	until := p.pausedUntil.Load()
	return until != nil && time.Now().Before(*until)
}

// tableFile gathers Pebble's writes of one block each, whose system calls would
// otherwise be a third of the cost of a compaction.
type tableFile struct {
	vfs.File
	buffer  *bufio.Writer
	pacer   *Pacer
	resumed time.Time
}

func (f *tableFile) Write(p []byte) (int, error) {
	if rest := f.pacer.rest.Load(); rest != nil && f.buffer.Buffered()%tablePiece+len(p) >= tablePiece {
		(*rest)(time.Since(f.resumed))
		f.resumed = time.Now()
	}
	return f.buffer.Write(p)
}

func (f *tableFile) Sync() error     { return errors.Join(f.buffer.Flush(), f.File.Sync()) }
func (f *tableFile) SyncData() error { return errors.Join(f.buffer.Flush(), f.File.SyncData()) }
func (f *tableFile) Close() error    { return errors.Join(f.buffer.Flush(), f.File.Close()) }

func (f *tableFile) SyncTo(length int64) (fullSync bool, err error) {
	if err := f.buffer.Flush(); err != nil {
		return false, err
	}
	return f.File.SyncTo(length)
}

// PebbleChecksum is the CRC that Pebble gives the blocks of a table and the chunks of a manifest.
func PebbleChecksum(p []byte) uint32 {
	sum := crc32.Checksum(p, crc32.MakeTable(crc32.Castagnoli))
	return (sum>>15 | sum<<17) + 0xa282ead8
}

// checkedTable checks each block before Pebble does. When Pebble finds a bad one, it flips every
// bit in turn to see which was wrong, and that takes it many seconds in a large block.
type checkedTable struct {
	vfs.File
	path string
}

func (t checkedTable) ReadAt(p []byte, offset int64) (int, error) {
	n, err := t.File.ReadAt(p, offset)
	sumAt := len(p) - 4
	switch {
	case n < len(p) && errors.Is(err, io.EOF):
		return n, damage.At(t.path, offset+int64(n), "it ends too soon")
	case n < len(p):
		return n, damage.OfRead(t.path, offset, err)
	case n >= longerThanFooter && PebbleChecksum(p[:sumAt]) != binary.LittleEndian.Uint32(p[sumAt:]):
		return 0, damage.At(t.path, offset, "a block's checksum does not match")
	}
	return n, err
}
