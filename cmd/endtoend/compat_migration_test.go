//go:build compat

package endtoend

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	api "github.com/cairn-kv/cairn/protocol/client"
)

func TestCompatImportIntoTheMemcachedbHome(t *testing.T) {
	home := sampleHome(t)
	before := contentOf(t, home+"/data.db")
	r := run(t, "", "-p", "-1", "-H", home)
	_, advice, _ := strings.Cut(r.stderr, "and run: ")
	r = runCommand(t, command(t, "/", "sh", "-c", advice))
	if r.status != 0 {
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
}

// follow starts a server that must refuse, and runs the command that it gives between before and after.
func follow(t *testing.T, before, after string, args ...string) string {
	t.Helper()
	refusal := run(t, "", append([]string{"-p", "-1"}, args...)...)
	refusal.expectFailure(t, 1, before)
	_, advice, _ := strings.Cut(refusal.stderr, before)
	advice, _, _ = strings.Cut(advice, after)
	r := runCommand(t, command(t, "/", "sh", "-c", advice))
	if r.status != 0 {
		t.Fatalf("%s gave %+v", advice, r)
	}
	return r.stdout
}

func TestCompatImportOfOtherLayouts(t *testing.T) {
	const all = "imported 3 items, 6 bytes\n" // which are only in the log
	home, elsewhere := unzipHome(t, "absolute"), t.TempDir()
	must(t, os.Rename(home+"/data.db", elsewhere+"/data.db"))
	before := contentOf(t, elsewhere)
	if got := follow(t, "and run: ", "\n", "-H", home, "-f", elsewhere+"/data.db"); got != all || !maps.Equal(before, contentOf(t, elsewhere)) {
		t.Errorf("with an absolute -f, import printed %q, or changed the original", got)
	}
	start(t, "", "-H", home, "-f", elsewhere+"/data.db").dial().do("mg c s\r\n", "HD s1")

	home = unzipHome(t, "absolute")
	if got := follow(t, "and run: ", "\n", "-H", elsewhere+"/new", "-f", home+"/data.db"); got != all {
		t.Errorf("into a new directory, import printed %q", got)
	}

	home = unzipHome(t, "killed")
	for file, dir := range map[string]string{"data.db": "tables", "log.0000000001": "logs"} {
		must(t, os.Mkdir(filepath.Join(home, dir), 0o700))
		must(t, os.Rename(filepath.Join(home, file), filepath.Join(home, dir, file)))
	}
	writeFile(t, home+"/DB_CONFIG", "set_data_dir ./tables\nset_lg_dir logs\n")
	s := start(t, t.TempDir())
	if got := succeed(t, "", "import", "--to", s.address(), home+"/tables/data.db"); got != all || len(s.dial().items()) != 3 {
		t.Errorf("from the file, import printed %q", got)
	}
	if got := follow(t, "and run: ", "\n", "-H", home); got != all {
		t.Errorf("with DB_CONFIG, import printed %q", got)
	}
}

func TestCompatOutdatedCopyIsNotServed(t *testing.T) {
	const lastWrite = 9244 // its offset in the log, which is first cut back to there
	overtaken := func() string {
		home := unzipHome(t, "killed")
		log := readFile(t, home+"/log.0000000001")
		writeFile(t, home+"/log.0000000001", log[:lastWrite])
		if got := succeed(t, "", "import", "-H", home, home); got != "imported 2 items, 4 bytes\n" {
			t.Fatalf("import printed %q", got)
		}
		s := start(t, "", "-H", home)
		s.dial().do("set own 0 0 1\r\nx\r\n", "STORED")
		s.stop()
		writeFile(t, home+"/log.0000000001", log)
		return home
	}
	expectKeys := func(home, want string) {
		t.Helper()
		if got := strings.Join(slices.Sorted(maps.Keys(start(t, "", "-H", home).dial().items())), " "); got != want {
			t.Errorf("the server has %q, want %q", got, want)
		}
	}
	home := overtaken()
	follow(t, "all the same, run `", "`", "-H", home)
	expectKeys(home, "a b own")

	home = overtaken()
	follow(t, "stop memcachedb and run `", "`", "-H", home)
	// Recovery changes the files as a start of memcachedb does, and changes no item.
	must(t, os.Remove(home+"/__db.001"))
	if r := runCommand(t, command(t, "", "db5.3_recover", "-h", home)); r.status != 0 {
		t.Fatalf("%+v", r)
	}
	expectKeys(home, "a b c")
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
	long := api.New("./socket", api.Options{}) // too long for memcached's meta commands
	_, err := long.Set(t.Context(), api.Item{Key: strings.Repeat("\x00 ", 100), Value: []byte("z")})
	must(t, errors.Join(err, long.Close()))
	if got := succeed(t, ".", "import", "--from", "./socket"); !strings.HasPrefix(got, "imported 5003 items") {
		t.Errorf("import printed %q", got)
	}
	// R wins only if less than that is left.
	s := start(t, ".")
	s.dial().do("mg a%b f R900\r\nmg a%b R1100\r\nmg YSBi b t v\r\n", "HD f7", "HD W", "VA 1 t-1", "y")

	// The way back must not lose an item whose expiry memcached takes for the past.
	s.dial().do("set late 0 4102444800 1\r\nx\r\n", "STORED")
	c.do("flush_all\r\n", "OK")
	r := run(t, ".", "import", "--from", s.address(), "--to", "./socket")
	if r.status != 1 || !strings.Contains(r.stderr, "imported only 5003 items") || !strings.Contains(r.stderr, "; 1 of them will expire early") {
		t.Errorf("import gave %+v", r)
	}
	c.do("mg late v\r\nmg YSBi b v\r\nmg a%b f\r\n", "VA 1", "x", "VA 1", "y", "HD f7")
}

// sampleHome returns a memcachedb home directory with an awkward name.
func sampleHome(t *testing.T) string {
	home := filepath.Join(t.TempDir(), "it's home")
	must(t, os.Mkdir(home, 0o700))
	must(t, os.WriteFile(home+"/data.db", []byte(readFile(t, sample(t, "data.db"))), 0o600))
	return home
}

func contentOf(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.Walk(dir, func(path string, info os.FileInfo, err error) error {
		if err == nil {
			files[path] = fmt.Sprint(info.Size(), info.ModTime())
		}
		return err
	}))
	return files
}
