package compare

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// eachFile skips what it cannot read, because the server deletes files meanwhile.
func (p *process) eachFile(visit func(path string, info fs.FileInfo)) {
	_ = filepath.Walk(p.dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			visit(path, info)
		}
		return nil
	})
}

// diskUsed counts blocks as du does: preallocated space counts, and holes do not.
func (p *process) diskUsed() (bytes int64) {
	p.eachFile(func(_ string, info fs.FileInfo) {
		if stat, ok := info.Sys().(*syscall.Stat_t); ok {
			bytes += stat.Blocks * 512
		}
	})
	return bytes
}

// peakDiskDuring samples the directory's size while work runs. A briefer peak than
// the interval can escape it.
func (p *process) peakDiskDuring(work func() error) (peak int64, err error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	tick := time.NewTicker(100 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			peak = max(peak, p.diskUsed())
		case err := <-done:
			return max(peak, p.diskUsed()), err
		}
	}
}

// syncFiles sends the server's buffered writes to the disk. Otherwise they would slow
// another server's fsyncs, and a page rewritten while still dirty would count only once.
func (p *process) syncFiles() {
	p.eachFile(func(path string, _ fs.FileInfo) {
		if f, err := os.Open(path); err == nil {
			_, _ = f.Sync(), f.Close() // the server finds a failing disk itself
		}
	})
}

// deviceWritten returns the bytes that anyone has written to the device that holds the
// directory, or 0 if the system does not say. On a quiet machine it is the check on
// load.Written: it includes the journal, and is not misled by large folios.
func (p *process) deviceWritten() int64 {
	var stat unix.Stat_t
	if unix.Stat(p.dir, &stat) != nil {
		return 0
	}
	device := uint64(stat.Dev) //nolint:unconvert // its type differs between systems
	counters, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(device), unix.Minor(device)))
	const sectorsWritten, sectorSize = 6, 512
	fields := strings.Fields(string(counters))
	if len(fields) <= sectorsWritten {
		return 0
	}
	sectors, _ := strconv.ParseInt(fields[sectorsWritten], 10, 64)
	return sectors * sectorSize
}
