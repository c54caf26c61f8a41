package remote_test

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cairn-kv/cairn/cmd/internal/cli"
)

// onTerminal runs a command with a pseudo-terminal as its output, and returns
// what that was shown.
func onTerminal(t *testing.T, args ...string) string {
	t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	defer func() { must(t, screen.Close()) }()
	must(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	status := make(chan int, 1)
	go func() {
		status <- cli.Main("1.2.3", append([]string{"cairn"}, args...), strings.NewReader(""), terminal, terminal)
		_ = terminal.Close() // which ends the read
	}()
	shown, _ := io.ReadAll(screen) // it ends with EIO
	if <-status != 0 {
		t.Fatalf("%q failed, and showed %q", args, shown)
	}
	return strings.ReplaceAll(string(shown), "\r\n", "\n")
}

func TestRangeEscapesControlBytesOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.dial().do("set k\x1b[2J 0 0 8\r\n\"é\"\\\n\xff\a\r\n", "STORED")
	args := []string{"range", "get", "--server", s.address()}
	if got, want := onTerminal(t, args...), `k\x1b[2J`+"\t"+`"é"\\\n\xff\a`+"\n"; got != want {
		t.Errorf("the terminal got %q, want %q", got, want)
	}
	if got, want := run(t, args...).stdout, "k\x1b[2J\t\"é\"\\\n\xff\a\n"; got != want {
		t.Errorf("the pipe got %q, want %q", got, want)
	}
}
