package compare

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// process is a server that the comparison started, on loopback.
type process struct {
	cmd     *exec.Cmd
	address string
	dir     string
	ready   time.Duration // from its start to its first reply
	exited  chan struct{}
}

func freeAddress() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

func (s *session) start(program string, args ...string) (*process, error) {
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	p := &process{address: address, exited: make(chan struct{})}
	_, port, _ := strings.Cut(address, ":")
	p.cmd = exec.CommandContext(s.ctx, program, append([]string{"-l", "127.0.0.1", "-p", port, "-U", port}, args...)...)
	var log strings.Builder
	p.cmd.Stderr = &log
	began := time.Now()
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // it is killed in the end
		close(p.exited)
	}()
	for {
		if _, err := load.Command(p.address, "version"); err == nil {
			p.ready = time.Since(began)
			return p, nil
		}
		select {
		case <-p.exited:
			return nil, fmt.Errorf("%s did not start: %s", program, &log)
		case <-time.After(time.Millisecond):
		}
	}
}

// startCairn starts it with default settings, on the directory of that name.
func (s *session) startCairn(name string, flags ...string) (*process, error) {
	dir := filepath.Join(s.Dir, s.build+"."+name)
	p, err := s.start(s.Cairn, append(flags, "-H", dir)...)
	if err == nil {
		p.dir = dir
	}
	return p, err
}

func (s *session) startMemcached(flags ...string) (*process, error) {
	args := append([]string{"-c", "4096"}, flags...)
	if os.Geteuid() == 0 {
		args = append(args, "-u", "root")
	}
	return s.start(s.Memcached, args...)
}

func (p *process) kill() {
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
