// Package clitest runs commands, and talks to servers, for the tests of the command line.
package clitest

import (
	"os"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/cli"
	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// Isolate keeps the environment's settings, and the default port, out of a package's tests.
func Isolate() {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "CAIRN_") {
			_ = os.Unsetenv(name) // the name is valid
		}
	}
	_ = os.Setenv(config.ServerVariable, "./no-socket")
	_ = os.Setenv("GOGC", "100") // so that a start which is refused leaves the collector alone
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// Result is how a program ended.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// ExpectFailure checks for an exit status and one line that holds want.
func (r Result) ExpectFailure(t testing.TB, status int, want string) {
	t.Helper()
	if r.Status != status || strings.Count(r.Stderr, "\n") != 1 || !strings.HasPrefix(r.Stderr, "cairn: ") || !strings.Contains(r.Stderr, want) {
		t.Errorf("got status %d and %q, want status %d and one line with %q", r.Status, r.Stderr, status, want)
	}
}

// RunWithInput runs a command line in this process.
func RunWithInput(_ testing.TB, input string, args ...string) Result {
	var stdout, stderr strings.Builder
	status := cli.Main("1.2.3", append([]string{"cairn"}, args...), strings.NewReader(input), &stdout, &stderr)
	return Result{stdout.String(), stderr.String(), status}
}

// Run runs a command line with no input.
func Run(t testing.TB, args ...string) Result { return RunWithInput(t, "", args...) }
