package remote_test

import (
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
)

func TestRangeEscapesControlBytesOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.dial().Do("set k\x1b[2J 0 0 8\r\n\"é\"\\\n\xff\a\r\n", "STORED")
	args := []string{"range", "get", "--server", s.address()}
	if got, want := clitest.OnTerminal(t, args...), `k\x1b[2J`+"\t"+`"é"\\\n\xff\a`+"\n"; got != want {
		t.Errorf("the terminal got %q, want %q", got, want)
	}
	if got, want := clitest.Run(t, args...).Stdout, "k\x1b[2J\t\"é\"\\\n\xff\a\n"; got != want {
		t.Errorf("the pipe got %q, want %q", got, want)
	}
}
