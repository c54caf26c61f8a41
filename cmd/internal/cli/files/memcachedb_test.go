package files_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
)

// findSamples returns the folder of what was recorded from memcachedb, with a slash at its end.
func findSamples(t *testing.T) string {
	path, err := filepath.Abs("../../../endtoend/testdata/memcachedb")
	must(t, err)
	return path + "/"
}

func expectExactly(t *testing.T, c *clitest.Client, request, reply string) {
	t.Helper()
	c.Send(request + "mn\r\n")
	got := make([]byte, len(reply)+len("MN\r\n"))
	if _, err := io.ReadFull(c.Reader, got); err != nil || string(got) != reply+"MN\r\n" {
		t.Fatalf("%q was answered with %.300q (%v), want %.300q", request, got, err, reply)
	}
}

// expectSampleItems checks a data directory against items.jsonl.
func expectSampleItems(t *testing.T, samples, dir string) {
	t.Helper()
	var all, page string
	pageSize := 0
	for line := range strings.Lines(readFile(t, samples+"items.jsonl")) {
		var it struct {
			Key   string `json:"key_hex"`
			Value string `json:"value_hex"`
			Flags uint32
		}
		must(t, json.Unmarshal([]byte(line), &it))
		key, _ := hex.DecodeString(it.Key)
		value, _ := hex.DecodeString(it.Value)
		reply := fmt.Sprintf("VALUE %s %d %d\r\n%s\r\n", key, it.Flags, len(value), value)
		all += reply
		if pageSize < 100 {
			page += reply
			pageSize++
		}
	}
	s := start(t, "--compat", "memcachedb", "-H", dir, "-I", "1k") // less than the largest value
	expectExactly(t, s.dial(), "rget ! ~ 0 0 100\r\n", page+"END\r\n")
	expectExactly(t, s.dial(), "rget 1 1 0 \x00\r\n", all+"END\r\n")
	s.stop()
}

func TestImportOfBerkeleyDumps(t *testing.T) {
	samples := findSamples(t)
	binary, err := os.Executable()
	must(t, err)
	for _, name := range []string{"btree.dump", "btree-print.dump", "hash.dump"} {
		fromFile, fromPipe := t.TempDir(), t.TempDir()
		succeed(t, "import", "-H", fromFile, samples+name)
		expectSampleItems(t, samples, fromFile)

		// A dump that is cut short leaves a directory that will not be served until it is whole.
		text := strings.ReplaceAll(readFile(t, samples+name), "\n", "\r\n")
		clitest.RunWithInput(t, text[:len(text)-200], "import", "-H", fromPipe, "-").ExpectFailure(t, 1, "record ")
		clitest.Run(t, "-p", "-1", "-H", fromPipe).ExpectFailure(t, 1, "has not finished; run it again: "+binary+" import -H "+fromPipe+" -")
		if r := clitest.RunWithInput(t, text, "import", "-H", fromPipe, "-"); r.Status != 0 {
			t.Fatalf("%+v", r)
		}
		expectSampleItems(t, samples, fromPipe)
	}
}

func TestMissingToolsAreNamed(t *testing.T) {
	home := filepath.Join(t.TempDir(), "it's home")
	must(t, os.Mkdir(home, 0o700))
	writeFile(t, home+"/data.db", readFile(t, findSamples(t)+"data.db"))
	t.Setenv("PATH", t.TempDir())
	clitest.Run(t, "import", "-H", home, home).ExpectFailure(t, 1, "db5.3-util")
	clitest.Run(t, "-p", "-1", "-H", home).ExpectFailure(t, 1, "holds a memcachedb database that has not been imported")
	if left, err := os.ReadDir(home); err != nil || len(left) != 1 {
		t.Errorf("the home holds %v: %v", left, err)
	}
	// Importing something else is not the migration.
	clitest.RunWithInput(t, "cairn dump 1\nend 0\n", "import", "-H", home, "-")
	clitest.Run(t, "-p", "-1", "-H", home, "-G", "logs").ExpectFailure(t, 1, " -G logs ")
}
