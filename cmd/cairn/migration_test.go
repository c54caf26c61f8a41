//go:build compat

package main

import (
	"bytes"
	"compress/gzip"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCompatImportIntoTheMemcachedbHome(t *testing.T) {
	home := sampleHome(t)
	before := contentOf(t, home+"/data.db")
	r := run(t, "", "-p", "-1", "-H", home)
	_, advice, _ := strings.Cut(r.stderr, "and run: ")
	if r = runCommand(t, command(t, "/", "sh", "-c", advice)); r.status != 0 {
		t.Fatalf("%s gave %+v", advice, r)
	}
	expectSampleItems(t, home)
	if _, err := os.Stat(home + "/import-copy"); err == nil || !maps.Equal(before, contentOf(t, home+"/data.db")) {
		t.Error("the old file has changed, or its copy is left")
	}

	other := t.TempDir()
	succeed(t, "", "import", "-H", other, home+"/data.db")
	expectSampleItems(t, other)

	must(t, os.Truncate(home+"/data.db", 10_000))
	run(t, "", "import", "-H", t.TempDir(), home).expectFailure(t, 1, "damaged file")
}

// unzipHome returns a copy of a recorded home directory.
func unzipHome(t *testing.T, name string) string {
	home := t.TempDir()
	for _, file := range []string{"data.db", "log.0000000001"} {
		z, err := gzip.NewReader(strings.NewReader(readFile(t, sample(t, name+"/"+file+".gz"))))
		must(t, err)
		content, err := io.ReadAll(z)
		must(t, err)
		must(t, os.WriteFile(filepath.Join(home, file), content, 0o600))
	}
	must(t, os.WriteFile(home+"/__db.001", nil, 0o600))
	return home
}

func TestCompatImportReplaysTheLogs(t *testing.T) {
	home, logs := unzipHome(t, "killed"), t.TempDir()
	expect := func(args ...string) {
		t.Helper()
		before := contentOf(t, home)
		if got := succeed(t, "", append([]string{"import", "-H", t.TempDir(), home}, args...)...); got != "imported 3 items, 6 bytes\n" {
			t.Errorf("import printed %q", got)
		}
		if !maps.Equal(before, contentOf(t, home)) {
			t.Error("the original has changed")
		}
	}
	expect()
	expect("-G", logs) // which has none
	open, err := os.Open(home + "/data.db")
	must(t, err)
	run(t, "", "import", "-H", t.TempDir(), home).expectFailure(t, 1, "stop memcachedb first")
	must(t, open.Close())

	must(t, os.Rename(home+"/log.0000000001", logs+"/log.0000000001"))
	run(t, "", "import", "-H", t.TempDir(), home).expectFailure(t, 1, "give their directory with -G")
	expect("-G", logs)

	renamed, holed := unzipHome(t, "killed"), unzipHome(t, "killed")
	must(t, os.Rename(renamed+"/data.db", renamed+"/other.db"))
	run(t, "", "import", "-H", t.TempDir(), renamed).expectFailure(t, 1, `never name "other.db"`)
	log := []byte(readFile(t, holed+"/log.0000000001"))
	clear(log[len(bytes.TrimRight(log, "\x00"))-250:][:30])
	writeFile(t, holed+"/log.0000000001", string(log))
	run(t, "", "import", "-H", t.TempDir(), holed).expectFailure(t, 1, "recovery stopped at byte")

	run(t, "", "import", "-H", t.TempDir(), unzipHome(t, "absolute")).expectFailure(t, 1, `name the database as "/tmp/memcachedb/data.db"`)
}

func TestCompatImportFromALiveMemcached(t *testing.T) {
	t.Chdir(t.TempDir())
	args := []string{"-s", "./socket"}
	if os.Geteuid() == 0 {
		args = append(args, "-u", "root")
	}
	memcached := command(t, ".", "memcached", args...)
	must(t, memcached.Start())
	t.Cleanup(func() { _ = memcached.Wait() }) // its context has killed it
	eventually(t, "memcached listens", func() bool {
		c, err := net.Dial("unix", "socket")
		return err == nil && c.Close() == nil
	})
	c := dial(t, "unix", "socket")
	c.fill("k", 5000, "v")
	c.do("set a%b 7 1000 1\r\nx\r\nms YSBi 1 b\r\ny\r\n", "STORED", "HD")
	if got := succeed(t, ".", "import", "--from", "./socket"); !strings.HasPrefix(got, "imported 5002 items") {
		t.Errorf("import printed %q", got)
	}
	// R wins only if less than that is left.
	start(t, ".").dial().do("mg a%b f R900\r\nmg a%b R1100\r\nmg YSBi b t v\r\n", "HD f7", "HD W", "VA 1 t-1", "y")
}
