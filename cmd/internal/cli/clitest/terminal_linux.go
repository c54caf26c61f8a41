package clitest

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/cairn-kv/cairn/cmd/internal/cli"
)

// OnTerminal runs a command with a pseudo-terminal as its output, and returns
// what that was shown.
func OnTerminal(t *testing.T, args ...string) string {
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
