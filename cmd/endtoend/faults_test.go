package endtoend

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDamagedTableGivesErrorsAndNoWrongAnswers(t *testing.T) {
	t.Parallel()
	dir, items := seeded(t)
	table := largestFile(t, dir+"/cairn-data/pebble/*.sst")
	flip(t, table)
	s := start(t, dir)
	c, failed := s.dial(), 0
	for key, value := range items {
		c.send("get " + key + "\r\n")
		if line := c.line(); strings.HasPrefix(line, "SERVER_ERROR") {
			failed++
			c.send("add " + key + " 0 0 1\r\nv\r\n")
			if line := c.line(); !strings.HasPrefix(line, "SERVER_ERROR") {
				t.Fatalf("an add over a damaged item gave %q", line)
			}
		} else if line == "END" || c.line() != value || c.line() != "END" {
			t.Fatalf("%s was answered wrongly", key)
		}
	}
	if failed == 0 || failed > len(items)/10 {
		t.Errorf("%d reads failed", failed)
	}
	if r := run(t, dir, "range", "get", "--server", s.address()); r.status != 1 {
		t.Errorf("a scan across the damage gave status %d", r.status)
	}
	eventually(t, "the log names the file", func() bool { return strings.Contains(s.logs(), filepath.Base(table)) })
	c.do("set new 0 0 1\r\nv\r\n", "STORED")
	s.stop()
}

// startUnder runs the server after a shell's ulimit.
func startUnder(t *testing.T, dir, ulimit string, args ...string) *server {
	return launch(t, command(t, dir, "sh", append([]string{"-c", "trap '' XFSZ; ulimit " + ulimit + ` && exec "$@"`, "sh", binary, "-p", "-1"}, args...)...))
}

func TestFailedWriteStopsTheServerWithItsCause(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := startUnder(t, dir, "-f 400", "-m", "8")
	w := &loadWriter{name: "w", depth: 20}
	w.run(s.dial(), func() {})
	if logs := s.logs(); s.wait() != 1 || !strings.HasSuffix(s.logs(), "file too large") || w.stored == 0 {
		t.Fatalf("status %d after %d writes: %s", s.wait(), w.stored, logs)
	}
	w.check(t, start(t, dir).dial().items())
}

func TestClientsCannotUseUpTheFileDescriptors(t *testing.T) {
	t.Parallel()
	s := startUnder(t, t.TempDir(), "-n 256", "-m", "8")
	c := s.dial()
	limit := int(c.stat("max_connections"))
	for i := 1; i < 400; i++ {
		if i < limit {
			s.dial().do("mn\r\n", "MN")
		} else {
			s.dial().do("", "ERROR Too many open connections")
		}
	}
	// Enough for many flushes and compactions.
	if n, refusal := c.pour(0, 20_000, 1000, 0); refusal != "" || !c.has(0) {
		t.Errorf("after %d writes: %q", n, refusal)
	}
	if logs := s.logs(); !strings.Contains(logs, fmt.Sprintf("taking %d connections, not 4096", limit)) || strings.Contains(logs, "ERROR") {
		t.Errorf("the log is %s", logs)
	}
}

// A base reads every segment, and so does each command that is given the directory.
func TestImagesShareTheFileDescriptors(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir, "-H", "data", "--max-disk", "32m", "-m", "8")
	if n, refusal := s.dial().pour(0, 20_000, 1000, 0); refusal != "" {
		t.Fatalf("after %d writes: %q", n, refusal)
	}
	s.stop()
	must(t, os.WriteFile(dir+"/gate", nil, 0o600)) // keeps the base back until the clients are there
	s = startUnder(t, dir, "-n 256", "-H", "data", "--max-disk", "64m", "-m", "8", "--archive", "gate/archive")
	c := s.dial()
	for range c.stat("max_connections") - 1 {
		s.dial().do("mn\r\n", "MN")
	}
	must(t, os.Remove(dir+"/gate"))
	eventually(t, "the base is sent", func() bool {
		if strings.Contains(s.logs(), "too many open files") {
			t.Fatalf("the log is %s", s.logs())
		}
		return c.stat("archive_last_base_time") > 0
	})
	s.stop()

	for _, args := range []string{
		"backup -H data backup", "check backup", "dump -H data >dump", "import -H imported dump", "restore -H restored gate/archive", "repair -H data",
	} {
		if r := runCommand(t, command(t, dir, "sh", "-c", "ulimit -n 64 && exec "+binary+" "+args)); r.status != 0 {
			t.Errorf("%s gave %+v", args, r)
		}
	}
}
