package endtoend

import (
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var raceBinary = flag.Bool("binary.race", false, "build cairn with the race detector, and fail if any process reports a race")

// runWatchingRaces runs the tests, and returns their exit status. Each process writes its
// reports to a file as it finds them, because an exit status says nothing about a process
// that is killed, and a daemon has no standard error.
func runWatchingRaces(m *testing.M) (status int, err error) {
	dir, err := os.MkdirTemp("", "cairn-races")
	if err != nil {
		return 0, err
	}
	// Some servers become another user.
	if err := os.Chmod(dir, 0o777|os.ModeSticky); err != nil {
		return 0, err
	}
	// The detector would otherwise wait a second at the end of each process.
	if err := os.Setenv("GORACE", "atexit_sleep_ms=0 log_path="+filepath.Join(dir, "race")); err != nil {
		return 0, err
	}
	status = m.Run()
	reports, err := printRaces(os.Stdout, dir)
	if err != nil {
		return 0, err
	}
	if reports > 0 {
		status = 1
	}
	return status, os.RemoveAll(dir)
}

// printRaces prints the reports in dir, and returns how many processes left one.
func printRaces(w io.Writer, dir string) (int, error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return 0, err
	}
	for _, file := range files {
		report, err := os.ReadFile(filepath.Join(dir, file.Name()))
		if err != nil {
			return 0, err
		}
		pid := strings.TrimPrefix(file.Name(), "race.")
		if _, err := fmt.Fprintf(w, "FAIL: the race detector of process %s reports:\n%s", pid, report); err != nil {
			return 0, err
		}
	}
	return len(files), nil
}
