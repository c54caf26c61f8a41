package endtoend

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestDaemon(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "cairn") //nolint:usetesting // another user must be able to reach it
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, os.Chmod(dir, 0o755))
	args := []string{"-dr", "-p-1", "-unobody", "-Ppid", "-Hdata", "-Glogs", "-L32"}
	r := run(t, dir, args...)
	if r.status != 0 || !strings.Contains(r.stderr, "no effect: -L") {
		t.Fatalf("%+v", r)
	}
	pid, err := strconv.Atoi(strings.TrimSuffix(readFile(t, dir+"/pid"), "\n"))
	must(t, err)
	stopped := func() bool { return run(t, dir, "check", "data").status == 0 }
	defer func() {
		must(t, syscall.Kill(pid, syscall.SIGTERM))
		eventually(t, "the daemon has stopped", stopped)
		eventually(t, "its pid file is gone or empty", func() bool { content, _ := os.ReadFile(dir + "/pid"); return len(content) == 0 })
	}()

	// It is listening by the time that its parent has exited.
	c := dial(t, "tcp", regexp.MustCompile(`tcp://(\S+)`).FindStringSubmatch(r.stderr)[1])
	c.do("set k 0 0 1\r\nv\r\n", "STORED")
	if c.stat("pid") != int64(pid) {
		t.Error("the pid file names another process")
	}
	if session, err := unix.Getsid(pid); err != nil || session != pid {
		t.Errorf("the daemon is in session %d: %v", session, err)
	}
	if nobody, err := user.Lookup("nobody"); err == nil && os.Geteuid() == 0 && runtime.GOOS == "linux" {
		status := readFile(t, fmt.Sprintf("/proc/%d/status", pid))
		if !strings.Contains(status, "Uid:"+strings.Repeat("\t"+nobody.Uid, 4)) || !strings.Contains(status, "Gid:"+strings.Repeat("\t"+nobody.Gid, 4)) {
			t.Errorf("the daemon has not become nobody:\n%s", status)
		}
	}

	run(t, dir, args...).expectFailure(t, 1, "in use by another Cairn")
	run(t, dir, "-d", "-M").expectFailure(t, 2, "replication")
	if readFile(t, dir+"/pid") != fmt.Sprintln(pid) {
		t.Error("a start that failed changed the pid file")
	}
}

func TestLogDirectoryMayChangeAfterACrash(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for i, logDir := range []string{"a", "b", "", "a"} {
		s := start(t, dir, "-G", logDir)
		c := s.dial()
		c.do(fmt.Sprintf("set k%d 0 0 1\r\nv\r\n", i), "STORED")
		if logs, _ := filepath.Glob(dir + "/*/cairn-logs-*/0*"); len(c.items()) != i+1 || (len(logs) > 0) != (logDir != "") {
			t.Fatalf("start %d has %v, and the logs %v", i, c.items(), logs)
		}
		s.kill()
	}
	// Neither a backup nor a copy may miss those logs, or take them away.
	succeed(t, dir, "backup", "backup")
	succeed(t, dir, "restore", "-H", "restored", "backup")
	runCommand(t, command(t, dir, "cp", "-a", "cairn-data", "copy"))
	must(t, os.Rename(dir+"/a", dir+"/aside"))
	run(t, dir, "-p", "-1").expectFailure(t, 1, "its latest writes are in a folder that cannot be read")
	must(t, os.Rename(dir+"/aside", dir+"/a"))
	for _, data := range []string{"restored", "copy", "cairn-data"} {
		s := start(t, dir, "-H", data, "-G", "b")
		if items := s.dial().items(); len(items) != 4 {
			t.Errorf("%s holds %v", data, items)
		}
		s.stop()
	}
	if left, _ := filepath.Glob(dir + "/*/cairn-logs-*"); len(left) > 0 {
		t.Errorf("clean stops left %v", left)
	}
}

func TestSystemdIsNotified(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: dir + "/notify"})
	must(t, err)
	defer func() { must(t, systemd.Close()) }()
	must(t, systemd.SetDeadline(time.Now().Add(timeout)))
	cmd := command(t, dir, binary, "-p", "-1")
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET=notify")
	launch(t, cmd).stop()
	for _, want := range []string{"READY=1", "STOPPING=1"} {
		message := make([]byte, 100)
		if n, err := systemd.Read(message); err != nil || string(message[:n]) != want {
			t.Errorf("got %q and %v, want %s", message[:n], err, want)
		}
	}
}

func TestUserCanReachAStoreThatRootHasMadeForIt(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root makes a store for another user")
	}
	t.Parallel()
	dir := t.TempDir()
	must(t, os.Chmod(dir, 0o755))
	must(t, os.Chmod(filepath.Dir(dir), 0o755))
	writeFile(t, dir+"/dump", "cairn dump 1\n=user:1 0 0 =Ada%20Lovelace ed8de553\nend 1\n")
	succeed(t, dir, "import", "-H", "new/parents/data", "-u", "nobody", "dump")
	start(t, dir, "-H", "new/parents/data", "-u", "nobody").dial().do("get user:1\r\n", "VALUE user:1 0 12")
}

func TestResetSaysWhenItsListingIsLost(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir)
	s.dial().fill("c:", 10, "3")
	reader, writer, err := os.Pipe()
	must(t, errors.Join(err, reader.Close()))
	var stderr strings.Builder
	cmd := command(t, dir, binary, "range", "reset", "--prefix", "c:", "--print", "--server", s.address())
	cmd.Stdout, cmd.Stderr = writer, &stderr
	if err := cmd.Run(); err == nil || !strings.Contains(stderr.String(), "the values that were not printed are lost") {
		t.Errorf("got %v and %q", err, &stderr)
	}
	must(t, writer.Close())
}
