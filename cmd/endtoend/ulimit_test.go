package endtoend

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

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
	if n, refusal := s.dial().pour(0, 2000, 10_000, 0); refusal != "" {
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
