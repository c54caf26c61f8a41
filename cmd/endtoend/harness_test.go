// Package endtoend tests the real cairn binary from outside: its start and stop, signals,
// kill -9, disks that fill, groups whose sites are cut off, and the data of earlier releases.
// A case that needs no process of its own belongs beside its command, in cmd/internal/cli.
package endtoend

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// timeout ends a process or a connection that would hang a test. No test
// depends on its length.
var timeout = 2 * time.Minute

// binary is the real cairn, built by TestMain.
var binary string

func TestMain(m *testing.M) {
	holdSmallDisk()
	flag.DurationVar(&timeout, "process.timeout", timeout, "how long a process may run")
	flag.Parse()
	dir, err := os.MkdirTemp("", "cairn")
	if err != nil {
		panic(err)
	}
	binary = filepath.Join(dir, "cairn")
	// Without debugging information, which no test needs, it links in half the time.
	build := exec.Command("go", "build", "-ldflags=-w", fmt.Sprint("-race=", *raceBinary), "-o", binary, "../cairn")
	output, err := build.CombinedOutput()
	if err != nil {
		panic(fmt.Sprintf("%v: %s", err, output))
	}
	var status int
	if *raceBinary {
		status, err = runWatchingRaces(m)
	} else {
		status = m.Run()
	}
	if err := errors.Join(err, os.RemoveAll(dir)); err != nil {
		panic(err)
	}
	os.Exit(status)
}

// command prepares a run of a program in dir, unaffected by the user's settings.
func command(t testing.TB, dir, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = dir
	cmd.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "CAIRN_") })
	return cmd
}

// result is how a program ended.
type result struct {
	stdout, stderr string
	status         int
}

func runCommand(t testing.TB, cmd *exec.Cmd) result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		t.Fatal(err)
	}
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// run runs cairn to its end.
func run(t testing.TB, dir string, args ...string) result {
	t.Helper()
	return runCommand(t, command(t, dir, binary, args...))
}

// expectFailure checks for an exit status and one line that holds want.
func (r result) expectFailure(t testing.TB, status int, want string) {
	t.Helper()
	if r.status != status || strings.Count(r.stderr, "\n") != 1 || !strings.HasPrefix(r.stderr, "cairn: ") || !strings.Contains(r.stderr, want) {
		t.Errorf("got status %d and %q, want status %d and one line with %q", r.status, r.stderr, status, want)
	}
}

// server is a running cairn.
type server struct {
	t       testing.TB
	cmd     *exec.Cmd
	started string // the line that says so
	exited  chan struct{}

	mu  sync.Mutex
	log []string
}

// start runs cairn in dir, on a free port unless args say otherwise.
func start(t testing.TB, dir string, args ...string) *server {
	t.Helper()
	return launch(t, command(t, dir, binary, append([]string{"-p", "-1"}, args...)...))
}

func launch(t testing.TB, cmd *exec.Cmd) *server {
	t.Helper()
	s := tryLaunch(t, cmd)
	if s.started == "" {
		t.Fatalf("cairn did not start: %s", s.logs())
	}
	return s
}

// tryLaunch returns once the server serves, or has ended.
func tryLaunch(t testing.TB, cmd *exec.Cmd) *server {
	t.Helper()
	s := &server{t: t, cmd: cmd, exited: make(chan struct{})}
	stderr, err := cmd.StderrPipe()
	must(t, err)
	must(t, cmd.Start())
	serving := make(chan string, 1)
	go func() {
		defer close(s.exited)
		for lines := bufio.NewScanner(stderr); lines.Scan(); {
			s.mu.Lock()
			s.log = append(s.log, lines.Text())
			s.mu.Unlock()
			if strings.Contains(lines.Text(), "serving") && strings.Contains(lines.Text(), "listen") && len(serving) == 0 {
				serving <- lines.Text()
			}
		}
		_ = cmd.Wait() // the status is in ProcessState
	}()
	t.Cleanup(s.kill)
	select {
	case s.started = <-serving:
	case <-s.exited:
	}
	return s
}

func (s *server) logs() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(s.log, "\n")
}

// kill is kill -9.
func (s *server) kill() {
	_ = s.cmd.Process.Kill() // it may have ended already
	<-s.exited
}

// wait returns the exit status.
func (s *server) wait() int {
	<-s.exited
	return s.cmd.ProcessState.ExitCode()
}

func (s *server) signal(sig os.Signal) { must(s.t, s.cmd.Process.Signal(sig)) }

// addresses returns where the start line says that the server listens.
func (s *server) addresses(network string) (all []string) {
	for _, match := range regexp.MustCompile(`[=,"]`+regexp.QuoteMeta(network)+`://([^ ,"]+)`).FindAllStringSubmatch(s.started, -1) {
		all = append(all, match[1])
	}
	return all
}

func (s *server) address() string { return s.addresses("tcp")[0] }

func (s *server) dial() *client { return dial(s.t, "tcp", s.address()) }

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// eventually waits for something that the server does in its own time.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout * 3 / 4); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

// succeed runs cairn, and returns its output.
func succeed(t testing.TB, dir string, args ...string) string {
	t.Helper()
	r := run(t, dir, args...)
	if r.status != 0 || r.stderr != "" {
		t.Fatalf("%q gave %+v", args, r)
	}
	return r.stdout
}

func runWithInput(t testing.TB, dir, input string, args ...string) result {
	t.Helper()
	cmd := command(t, dir, binary, args...)
	cmd.Stdin = strings.NewReader(input)
	return runCommand(t, cmd)
}

// stop is a clean shutdown.
func (s *server) stop() {
	s.t.Helper()
	s.signal(syscall.SIGTERM)
	if s.wait() != 0 {
		s.t.Fatalf("cairn did not stop cleanly: %s", s.logs())
	}
}

// du returns the blocks in use under dir, in bytes.
func du(dir string) (total int64) {
	// Files come and go during the walk.
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return total
}

func (r result) expect(t *testing.T, stdout string) {
	t.Helper()
	if r != (result{stdout: stdout}) {
		t.Errorf("got %+v, want only %q", r, stdout)
	}
}

// asking returns a function that runs cairn against servers.
func asking(t *testing.T, dir string, servers ...*server) func(input, args string) result {
	var addresses []string
	for _, s := range servers {
		addresses = append(addresses, s.address())
	}
	return func(input, args string) result {
		return runWithInput(t, dir, input, append(strings.Fields(args), "--server", strings.Join(addresses, ","))...)
	}
}

func writeFile(t testing.TB, path, content string) {
	must(t, os.WriteFile(path, []byte(content), 0o600))
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

// refusingPort returns a port of 127.0.0.1 that refuses connections until the test ends.
// It is bound and never listens, so nothing else can take it.
func refusingPort(t testing.TB) string {
	syscall.ForkLock.RLock() // or a child could inherit it
	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	syscall.CloseOnExec(socket)
	syscall.ForkLock.RUnlock()
	must(t, err)
	t.Cleanup(func() { must(t, syscall.Close(socket)) })
	must(t, syscall.Bind(socket, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := syscall.Getsockname(socket)
	must(t, err)
	return strconv.Itoa(bound.(*syscall.SockaddrInet4).Port)
}

func mustRun(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	r := runCommand(t, cmd)
	if r.status != 0 {
		t.Fatalf("%q gave %+v", cmd.Args, r)
	}
	return r.stdout
}
