package files_test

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

// succeed shows that the same commands are quiet in a pipe.
func TestLongWorkShowsProgressOnATerminal(t *testing.T) {
	seed(t, 200)
	must(t, os.WriteFile("dump", []byte(succeed(t, "dump")), 0o600))
	for _, args := range []string{"backup backup", "check backup", "restore -H restored backup", "import -H imported dump"} {
		shown := onTerminal(t, strings.Fields(args)...)
		if strings.Count(shown, "\r\x1b[K") < 2 || !strings.Contains(shown, "ing: ") || !strings.Contains(shown, "200 items") {
			t.Errorf("%s showed %q", args, shown)
		}
	}
}
