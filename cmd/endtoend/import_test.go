package endtoend

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
)

func TestImportOfEachSourceIntoARunningServer(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	source, target := start(t, dir, "-H", "source"), start(t, dir, "-H", "target")
	source.dial().fill("k", 1500, "v")
	source.dial().do("ms AP8KICUl 2 b F4294967295 T4102444800\r\n\r\n\r\nset late 1 9000000000 0\r\n\r\n", "HD", "STORED")
	want := succeed(t, dir, "dump", "-H", "source")
	writeFile(t, dir+"/dump", want)
	writeFile(t, dir+"/tar", succeed(t, dir, "backup", "-H", "source", "-"))
	succeed(t, dir, "backup", "-H", "source", "backup")
	succeed(t, dir, "restore", "-H", "stopped", "backup")
	for _, from := range []string{"dump", "-", "tar", "backup", "stopped", "--from=" + source.address()} {
		target.dial().do("flush_all\r\n", "OK")
		r := runWithInput(t, dir, want, "import", "--to", target.address(), from)
		if got := succeed(t, dir, "dump", "-H", "target"); r != (result{stdout: "imported 1502 items, 13512 bytes\n"}) || got != want {
			t.Errorf("%s gave %+v, and the items %.200q", from, r, got)
		}
	}
	if _, err := os.Stat(dir + "/cairn-data"); err == nil {
		t.Error("a data directory was made")
	}
	run(t, dir, "import", "--to", source.address()+","+target.address(), "dump").expectFailure(t, 1, "not sites of one Cairn group")
	for _, flags := range []string{"-H x --to ./none", "--move --to ./none", "--replace --to ./none", "--to-tls", "--to=", "--to ./none,"} {
		run(t, dir, strings.Fields("import dump "+flags)...).expectFailure(t, 2, "--to")
	}
}

func TestImportSaysWhatItLeftOut(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	source, target := start(t, dir, "-H", "source"), start(t, dir, "-H", "target", "-I", "1k", "--compat", "memcachedb", "-l", "127.0.0.1")
	source.dial().do("set big 0 0 2000\r\n"+strings.Repeat("x", 2000)+"\r\nset both 0 0 3\r\nold\r\nset timed 0 1000 1\r\nx\r\n", "STORED", "STORED", "STORED")
	target.dial().do("set both 0 0 3\r\nnew\r\n", "STORED")
	r := run(t, dir, "import", "--from", source.address(), "--to", target.address(), "--move")
	want := `cairn: warning: not imported: "big": its value of 2000 bytes is too large for the server
cairn: imported only 1 item, 6 bytes; 1 of them will never expire, because the server ignores expiry; 1 more already had an item, which was kept; ` +
		"1 more, named above, could not be stored; removed 2 items from " + source.address() + "\n"
	if r.status != 1 || r.stderr != want {
		t.Errorf("import gave %+v", r)
	}
	if left, got := source.dial().items(), target.dial().items(); len(left) != 1 || left["big"] == "" || fmt.Sprint(got) != "map[both:new timed:x]" {
		t.Errorf("the source has %d items, and the target %v", len(left), got)
	}

	// The same items under another address are not a copy.
	source.dial().do("ms YSBi 1 b\r\nx\r\n", "HD")
	if got := succeed(t, dir, "import", "--from", source.address(), "--to", source.address(), "--move"); !strings.Contains(got, "2 more already had an item, which was kept; removed 0 items") {
		t.Errorf("import printed %q", got)
	}

	target.stop()
	source.dial().do("set both 0 0 3\r\nold\r\n", "STORED")
	succeed(t, dir, "import", "-H", "target", "--keep-existing", "--from", source.address())
	if got := succeed(t, dir, "dump", "-H", "target"); !strings.Contains(got, "=both 0 0 =new") || !strings.HasSuffix(got, "end 4\n") {
		t.Errorf("the directory holds %.200q", got)
	}
}

func TestImportBetweenServersWithDifferentLogins(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	certify(t, dir, "server")
	writeFile(t, dir+"/ada", "ada:one\n")
	writeFile(t, dir+"/bob", "bob:two\n")
	source := start(t, dir, "-H", "source", "-Y", "ada")
	target := start(t, dir, "-H", "target", "-Y", "bob", "--tls-cert", "server.pem", "--tls-key", "server.key")
	succeed(t, dir, "import", "--to", source.address(), "-Y", "ada", sample(t, "btree.dump"))
	both := []string{"import", "--from", source.address(), "--to", target.address(), "-Y", "ada"}
	run(t, dir, both...).expectFailure(t, 1, "if it wants TLS")
	run(t, dir, append(both, "--to-tls-ca", "server.pem", "--to-auth-file", "ada")...).expectFailure(t, 1, "valid user and password")
	succeed(t, dir, append(both, "--to-tls-ca", "server.pem", "--to-auth-file", "bob")...)
	target.stop()
	expectSampleItems(t, dir+"/target")
}

func TestImportGoesOnThroughAFailover(t *testing.T) {
	t.Parallel()
	const items = 6000
	dir, g := t.TempDir(), newGroup(t)
	source := start(t, dir)
	source.dial().fill("k", items, "v")
	dump, killed := succeed(t, dir, "dump"), make(chan *site, 1)
	cmd := command(t, dir, binary, "import", "--to", g.all[0].address()+","+g.all[1].address()+","+g.all[2].address(), "-")
	in, feed := io.Pipe()
	cmd.Stdin = in
	watches := []*client{g.all[0].dial(), g.all[1].dial(), g.all[2].dial()}
	go func() {
		_, _ = io.WriteString(feed, dump[:len(dump)/2]) // the import's result shows a failure
		var leader int
		eventually(t, "the import has begun", func() bool {
			leader = slices.IndexFunc(watches, func(c *client) bool { return c.stat("cmd_set") > 0 })
			return leader >= 0
		})
		g.all[leader].kill()
		killed <- g.all[leader]
		_, err := io.WriteString(feed, dump[len(dump)/2:])
		feed.CloseWithError(err)
	}()
	if r := runCommand(t, cmd); r != (result{stdout: "imported 6000 items, 54000 bytes\n"}) {
		t.Fatalf("import gave %+v", r)
	}
	if got := g.leader(<-killed).dial().items(); !maps.Equal(got, source.dial().items()) {
		t.Errorf("the group has %d items", len(got))
	}
}

func TestFailedImportLeavesNoStore(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for _, input := range []string{"", "no dump", "cairn dump 1\n", "VERSION=3\n"} {
		runWithInput(t, dir, input, "import", "-").expectFailure(t, 1, "")
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("the imports left %v: %v", left, err)
	}
	runWithInput(t, dir, "cairn dump 1\nend 0\n", "import", "-")
	succeed(t, dir, "check", "cairn-data")

	// Nor does a replacement remove anything for a source that gives nothing.
	succeed(t, dir, "import", sample(t, "btree.dump"))
	runWithInput(t, dir, "no dump", "import", "--replace", "-").expectFailure(t, 1, "neither")
	expectSampleItems(t, dir+"/cairn-data")
}

func TestKeepExistingSurvivesAnOversizedBinaryItem(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	source, target := start(t, dir, "-H", "source"), start(t, dir, "-H", "target", "-I", "1k", "--cache", "64m")
	source.dial().do("ms YSBi 1025 b\r\n"+strings.Repeat("x", 1025)+"\r\nms YyBk 1024 b\r\n"+strings.Repeat("x", 1024)+"\r\n", "HD", "HD")
	target.dial().do("ms YSBi 3 b\r\nold\r\n", "HD")
	for _, flag := range []string{"--keep-existing", "--move"} {
		if r := run(t, dir, "import", "--from", source.address(), "--to", target.address(), flag); r.status != 1 || !strings.Contains(r.stderr, "1025 bytes is too large") {
			t.Errorf("%s gave %+v", flag, r)
		}
		target.dial().do("mg YSBi b v\r\nmg YyBk b s\r\n", "VA 3", "old", "HD s1024")
	}
	source.dial().do("mg YSBi b s\r\n", "HD s1025")
}

func TestReplaceSaysHowMuchItRemoved(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	source := start(t, dir, "-H", "source")
	c := source.dial()
	c.fill("k", 3, "v")
	succeed(t, dir, "import", "--from", source.address())
	c.do("flush_all\r\n", "OK")
	if got := succeed(t, dir, "import", "--replace", "--from", source.address()); got != "imported 0 items, 0 bytes; --replace removed 3 items\n" {
		t.Errorf("import printed %q", got)
	}
}
