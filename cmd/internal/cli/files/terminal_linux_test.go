package files_test

import (
	"os"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
)

// succeed shows that the same commands are quiet in a pipe.
func TestLongWorkShowsProgressOnATerminal(t *testing.T) {
	seed(t, 200)
	must(t, os.WriteFile("dump", []byte(succeed(t, "dump")), 0o600))
	for _, args := range []string{"backup backup", "check backup", "restore -H restored backup", "import -H imported dump"} {
		shown := clitest.OnTerminal(t, strings.Fields(args)...)
		if strings.Count(shown, "\r\x1b[K") < 2 || !strings.Contains(shown, "ing: ") || !strings.Contains(shown, "200 items") {
			t.Errorf("%s showed %q", args, shown)
		}
	}
}
