package endtoend

import (
	"io"
	"maps"
	"slices"
	"testing"
)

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
