package compare

import (
	"bytes"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cairn-kv/cairn/bench/internal/load"
	"github.com/cairn-kv/cairn/protocol/client"
)

// process is a server that the comparison started, on loopback.
type process struct {
	cmd     *exec.Cmd
	address string
	dir     string        // empty if it keeps nothing on disk
	ready   time.Duration // from its start to its first reply
	exited  chan struct{}
	client  *client.Client

	peakDisk int64 // the most that watchDisk has seen
}

func (s *session) freeAddress() string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	s.must(l.Close())
	return l.Addr().String()
}

func (s *session) start(program, dir string, args ...string) *process {
	address := s.freeAddress()
	p := &process{address: address, dir: dir, exited: make(chan struct{}), client: client.New(address, client.Options{})}
	_, port, _ := strings.Cut(address, ":")
	p.cmd = exec.CommandContext(s.ctx, program, append([]string{"-l", "127.0.0.1", "-p", port, "-U", port}, args...)...)
	var log strings.Builder
	p.cmd.Stderr = &log
	began := time.Now()
	s.must(p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // it is killed in the end
		close(p.exited)
	}()
	for {
		if _, err := load.Command(p.address, "version"); err == nil {
			p.ready = time.Since(began)
			return p
		}
		select {
		case <-p.exited:
			s.must(fmt.Errorf("%s did not start: %s", program, &log))
		case <-time.After(time.Millisecond):
		}
	}
}

// startCairn starts it with default settings, on the directory of that name.
func (s *session) startCairn(name string, flags ...string) *process {
	dir := filepath.Join(s.Dir, s.build+"."+name)
	return s.start(s.Cairn, dir, append(flags, "-H", dir)...)
}

func (s *session) startMemcached(dir string, flags ...string) *process {
	args := append([]string{"-c", "4096"}, flags...)
	if os.Geteuid() == 0 {
		args = append(args, "-u", "root")
	}
	return s.start(s.Memcached, dir, args...)
}

// hasExtstore reports whether the memcached given can keep values in a file.
func (s *session) hasExtstore() bool {
	if s.Memcached == "" {
		return false
	}
	help, err := exec.CommandContext(s.ctx, s.Memcached, "-h").Output()
	s.at(s.Memcached + " -h").must(err)
	return bytes.Contains(help, []byte("ext_path"))
}

// startExtstore takes sizes in MiB.
func (s *session) startExtstore(memory, disk int) *process {
	dir := filepath.Join(s.Dir, extstore)
	s.must(os.Mkdir(dir, 0o700))
	options := fmt.Sprintf("ext_path=%s:%dm", filepath.Join(dir, "values"), disk)
	if disk < 1024 {
		// It evicts whole pages and keeps several open, so a small file needs pages smaller
		// than the default 64 MiB. A page is a whole number of write buffers of 2 MiB or more.
		options = fmt.Sprintf("ext_wbuf_size=2,ext_page_size=%d,%s", max(1, disk/32)*2, options)
	}
	return s.startMemcached(dir, "-m", strconv.Itoa(memory), "-U", "0", "-o", options) // it refuses to serve UDP
}

func (p *process) kill() {
	_ = p.client.Close()     // its connections end with the server anyway
	_ = p.cmd.Process.Kill() // it may have ended already
	<-p.exited
}

// discard kills the server and frees its disk for the next.
func (p *process) discard() {
	p.kill()
	_ = os.RemoveAll(p.dir) // the whole directory goes in the end, and a failure is reported then
}

// peakMemory is in MiB, or 0 where the system does not say.
func (p *process) peakMemory() int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if match := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status); match != nil {
		kib, _ := strconv.Atoi(string(match[1]))
		return kib >> 10
	}
	return 0
}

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
	p.eachFile(func(_ string, info fs.FileInfo) { bytes += info.Sys().(*syscall.Stat_t).Blocks * 512 })
	return bytes
}

// watchDisk samples the directory's size while work runs, and raises peakDisk to it. A briefer
// peak than the interval can escape it.
func (p *process) watchDisk(work func()) {
	stop := make(chan struct{})
	tick := time.Tick(100 * time.Millisecond)
	go func() {
		for {
			select {
			case <-stop:
				return
			case <-tick:
				p.peakDisk = max(p.peakDisk, p.diskUsed())
			}
		}
	}()
	work()
	stop <- struct{}{} // this waits for a sample that is being taken
	p.peakDisk = max(p.peakDisk, p.diskUsed())
}

// syncFiles sends the server's buffered writes to the disk. Otherwise they would slow
// another server's fsyncs, and a page rewritten while still dirty would count only once.
func (p *process) syncFiles() {
	p.eachFile(func(path string, _ fs.FileInfo) {
		if f, err := os.Open(path); err == nil {
			_ = f.Sync() // the server finds a failing disk itself
			_ = f.Close()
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
