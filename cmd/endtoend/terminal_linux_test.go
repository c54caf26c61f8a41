package endtoend

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// onTerminal runs a command with a pseudo-terminal as its output, and returns
// what that was shown.
func onTerminal(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	defer func() { must(t, screen.Close()) }()
	must(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	cmd.Stdout, cmd.Stderr = terminal, terminal
	must(t, cmd.Start())
	must(t, terminal.Close())
	shown, _ := io.ReadAll(screen) // it ends with EIO once the command has
	must(t, cmd.Wait())
	return strings.ReplaceAll(string(shown), "\r\n", "\n")
}

func TestRangeEscapesControlBytesOnlyOnATerminal(t *testing.T) {
	dir := t.TempDir()
	s := start(t, dir)
	s.dial().do("set k\x1b[2J 0 0 8\r\n\"é\"\\\n\xff\a\r\n", "STORED")
	args := []string{"range", "get", "--server", s.address()}
	if got, want := onTerminal(t, command(t, dir, binary, args...)), `k\x1b[2J`+"\t"+`"é"\\\n\xff\a`+"\n"; got != want {
		t.Errorf("the terminal got %q, want %q", got, want)
	}
	if got, want := run(t, dir, args...).stdout, "k\x1b[2J\t\"é\"\\\n\xff\a\n"; got != want {
		t.Errorf("the pipe got %q, want %q", got, want)
	}
}

// succeed shows that the same commands are quiet in a pipe.
func TestLongWorkShowsProgressOnATerminal(t *testing.T) {
	dir, _ := seeded(t)
	must(t, os.WriteFile(dir+"/dump", []byte(succeed(t, dir, "dump")), 0o600))
	for _, args := range []string{"backup backup", "check backup", "restore -H restored backup", "import -H imported dump"} {
		shown := onTerminal(t, command(t, dir, binary, strings.Fields(args)...))
		if strings.Count(shown, "\r\x1b[K") < 2 || !strings.Contains(shown, "ing: ") || !strings.Contains(shown, "2000 items") {
			t.Errorf("%s showed %q", args, shown)
		}
	}
}
