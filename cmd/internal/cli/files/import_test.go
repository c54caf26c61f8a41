package files_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
)

func TestDumpAndImport(t *testing.T) {
	t.Chdir(t.TempDir())
	s := start(t)
	s.dial().Do("ms AP8KIA== 4 b F4294967295 T4102444800\r\n\x00\xff\r\n\r\nms p:1 0\r\n\r\nms p:2 7\r\n50% off\r\nms q 1\r\nv\r\n", "HD", "HD", "HD", "HD")
	whole := succeed(t, "dump")
	must(t, os.WriteFile("whole", []byte(whole), 0o600))
	must(t, os.WriteFile("cut", []byte(whole[:strings.LastIndex(whole, "end")]), 0o600))
	if part := succeed(t, "dump", "--prefix", "p:"); !strings.HasSuffix(part, "end 2\n") {
		t.Errorf("the dump of a prefix is %q", part)
	}
	clitest.Run(t, "import", "whole").ExpectFailure(t, 1, "in use by another Cairn")
	clitest.Run(t, "import", "-H", "new", "cut").ExpectFailure(t, 1, "truncated at record 5")
	if _, err := os.Stat("new"); err == nil {
		t.Error("a damaged file changed something")
	}
	for range 2 {
		if got := succeed(t, "import", "-H", "new", "whole"); got != "imported 4 items, 23 bytes\n" {
			t.Errorf("import printed %q", got)
		}
	}
	start(t, "-H", "new").dial().Do("mg AP8KIA== b f v R4102444801\r\n", "VA 4 f4294967295 W", "\x00\xff", "")
	s.dial().Do("flush_all 1000\r\n", "OK")
	s.stop()
	clitest.Run(t, "import", "whole").ExpectFailure(t, 1, "a delayed flush_all would remove")
	if again := succeed(t, "dump", "-H", "new"); again != whole {
		t.Errorf("dumped %q, and after an import %q", whole, again)
	}
}

func TestImportOfEachSourceIntoARunningServer(t *testing.T) {
	t.Chdir(t.TempDir())
	source, target := start(t, "-H", "source"), start(t, "-H", "target")
	source.dial().Fill("k", 1500, "v")
	source.dial().Do("ms AP8KICUl 2 b F4294967295 T4102444800\r\n\r\n\r\nset late 1 9000000000 0\r\n\r\n", "HD", "STORED")
	want := succeed(t, "dump", "-H", "source")
	writeFile(t, "dump", want)
	writeFile(t, "tar", succeed(t, "backup", "-H", "source", "-"))
	succeed(t, "backup", "-H", "source", "backup")
	succeed(t, "restore", "-H", "stopped", "backup")
	for _, from := range []string{"dump", "-", "tar", "backup", "stopped", "--from=" + source.address()} {
		target.dial().Do("flush_all\r\n", "OK")
		r := clitest.RunWithInput(t, want, "import", "--to", target.address(), from)
		if got := succeed(t, "dump", "-H", "target"); r != (clitest.Result{Stdout: "imported 1502 items, 13512 bytes\n"}) || got != want {
			t.Errorf("%s gave %+v, and the items %.200q", from, r, got)
		}
	}
	if _, err := os.Stat("cairn-data"); err == nil {
		t.Error("a data directory was made")
	}
	clitest.Run(t, "import", "--to", source.address()+","+target.address(), "dump").ExpectFailure(t, 1, "not sites of one Cairn group")
	for _, flags := range []string{"-H x --to ./none", "--move --to ./none", "--replace --to ./none", "--to-tls", "--to=", "--to ./none,"} {
		clitest.Run(t, strings.Fields("import dump "+flags)...).ExpectFailure(t, 2, "--to")
	}
}

func TestImportSaysWhatItLeftOut(t *testing.T) {
	t.Chdir(t.TempDir())
	source, target := start(t, "-H", "source"), start(t, "-H", "target", "-I", "1k", "--compat", "memcachedb", "-l", "127.0.0.1")
	source.dial().Do("set big 0 0 2000\r\n"+strings.Repeat("x", 2000)+"\r\nset both 0 0 3\r\nold\r\nset timed 0 1000 1\r\nx\r\n", "STORED", "STORED", "STORED")
	target.dial().Do("set both 0 0 3\r\nnew\r\n", "STORED")
	r := clitest.Run(t, "import", "--from", source.address(), "--to", target.address(), "--move")
	want := `cairn: warning: not imported: "big": its value of 2000 bytes is too large for the server
cairn: imported only 1 item, 6 bytes; 1 of them will never expire, because the server ignores expiry; 1 more already had an item, which was kept; ` +
		"1 more, named above, could not be stored; removed 2 items from " + source.address() + "\n"
	if r.Status != 1 || r.Stderr != want {
		t.Errorf("import gave %+v", r)
	}
	if left, got := source.dial().Items(), target.dial().Items(); len(left) != 1 || left["big"] == "" || fmt.Sprint(got) != "map[both:new timed:x]" {
		t.Errorf("the source has %d items, and the target %v", len(left), got)
	}

	// The same items under another address are not a copy.
	source.dial().Do("ms YSBi 1 b\r\nx\r\n", "HD")
	if got := succeed(t, "import", "--from", source.address(), "--to", source.address(), "--move"); !strings.Contains(got, "2 more already had an item, which was kept; removed 0 items") {
		t.Errorf("import printed %q", got)
	}

	target.stop()
	source.dial().Do("set both 0 0 3\r\nold\r\n", "STORED")
	succeed(t, "import", "-H", "target", "--keep-existing", "--from", source.address())
	if got := succeed(t, "dump", "-H", "target"); !strings.Contains(got, "=both 0 0 =new") || !strings.HasSuffix(got, "end 4\n") {
		t.Errorf("the directory holds %.200q", got)
	}
}

func TestFailedImportLeavesNoStore(t *testing.T) {
	samples := findSamples(t)
	t.Chdir(t.TempDir())
	for _, input := range []string{"", "no dump", "cairn dump 1\n", "VERSION=3\n"} {
		clitest.RunWithInput(t, input, "import", "-").ExpectFailure(t, 1, "")
	}
	if left, err := os.ReadDir("."); err != nil || len(left) > 0 {
		t.Errorf("the imports left %v: %v", left, err)
	}
	clitest.RunWithInput(t, "cairn dump 1\nend 0\n", "import", "-")
	succeed(t, "check", "cairn-data")

	// Nor does a replacement remove anything for a source that gives nothing.
	succeed(t, "import", samples+"btree.dump")
	clitest.RunWithInput(t, "no dump", "import", "--replace", "-").ExpectFailure(t, 1, "neither")
	expectSampleItems(t, samples, "cairn-data")
}

func TestKeepExistingSurvivesAnOversizedBinaryItem(t *testing.T) {
	t.Chdir(t.TempDir())
	source, target := start(t, "-H", "source"), start(t, "-H", "target", "-I", "1k", "--cache", "64m")
	source.dial().Do("ms YSBi 1025 b\r\n"+strings.Repeat("x", 1025)+"\r\nms YyBk 1024 b\r\n"+strings.Repeat("x", 1024)+"\r\n", "HD", "HD")
	target.dial().Do("ms YSBi 3 b\r\nold\r\n", "HD")
	for _, flag := range []string{"--keep-existing", "--move"} {
		if r := clitest.Run(t, "import", "--from", source.address(), "--to", target.address(), flag); r.Status != 1 || !strings.Contains(r.Stderr, "1025 bytes is too large") {
			t.Errorf("%s gave %+v", flag, r)
		}
		target.dial().Do("mg YSBi b v\r\nmg YyBk b s\r\n", "VA 3", "old", "HD s1024")
	}
	source.dial().Do("mg YSBi b s\r\n", "HD s1025")
}

func TestReplaceSaysHowMuchItRemoved(t *testing.T) {
	t.Chdir(t.TempDir())
	source := start(t, "-H", "source")
	c := source.dial()
	c.Fill("k", 3, "v")
	succeed(t, "import", "--from", source.address())
	c.Do("flush_all\r\n", "OK")
	if got := succeed(t, "import", "--replace", "--from", source.address()); got != "imported 0 items, 0 bytes; --replace removed 3 items\n" {
		t.Errorf("import printed %q", got)
	}
}

func TestImportFromALiveCairn(t *testing.T) {
	t.Chdir(t.TempDir())
	s := start(t)
	c := s.dial()
	c.Fill("k", 250, "v")
	c.Do("ms AP8KICUl 2 b F4294967295 T4102444800\r\n\r\n\r\n", "HD")
	succeed(t, "import", "-H", "copy", "--from", s.address())
	if want, got := succeed(t, "dump"), succeed(t, "dump", "-H", "copy"); got != want {
		t.Errorf("the copy is %.200q, want %.200q", got, want)
	}
}

// A server that wants no password would store one as an item.
func TestPasswordIsNotSentToAServerThatWantsNone(t *testing.T) {
	t.Chdir(t.TempDir())
	s := start(t)
	writeFile(t, "users", "ada:secret\n")
	succeed(t, "import", "-H", "copy", "-Y", "users", "--from", s.address())
	if got := succeed(t, "range", "get", "-Y", "users", "--server", s.address()); got != "" {
		t.Errorf("the server holds %q", got)
	}
}
