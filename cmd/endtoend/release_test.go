package endtoend

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// These tests know a fixture's layout only until the binary first sees it. From
// then on they use commands and sockets alone, so they hold for any disk format.

const (
	releasesDir = "testdata/releases"

	// fixtureRoot is where fixtures are written, and so the only path that they hold.
	fixtureRoot = "/tmp/cairn-fixture"

	// fixtureSite is the -R of the site. That is only its name: it listens elsewhere,
	// and as the only site of its group it dials nobody.
	fixtureSite = "127.0.0.2:31201"

	manifestFile = "manifest.json"
	resumedLine  = "finished interrupted range changes: count=1"
)

// manifest says what a fixture holds, and how a user would bring it into service.
type manifest struct {
	inventory

	// Load is the command that makes the directory "data", if the fixture is not one.
	Load []string `json:",omitempty"`

	// Directory is what check and dump can read as it is, if anything.
	Directory string `json:",omitempty"`

	// Applied is what they find there, if that is not Items: the latest writes of a
	// killed site are only in its Raft log.
	Applied map[string]itemSummary `json:",omitempty"`

	// Flags are the server's, and Site is its -R.
	Flags []string `json:",omitempty"`
	Site  string   `json:",omitempty"`

	// Archive is how commands name the fixture's archive, if it has one. The server goes on adding to it.
	Archive []string `json:",omitempty"`

	// Interrupted is set if the first start has a range change to finish.
	Interrupted bool `json:",omitempty"`
}

// serve returns once the server takes requests.
func (m *manifest) serve(t testing.TB, program, dir string) *server {
	t.Helper()
	args := append([]string{"-p", "-1", "-H", "data"}, m.Flags...)
	if m.Site != "" {
		args = append(args, "-R", m.Site, "--site-listen", privateAddress())
	}
	s := launch(t, command(t, dir, program, args...))
	if m.Site != "" {
		c := s.dial()
		eventually(t, "the site leads", func() bool { return c.stats("rep")["rep_role"] == "leader" })
	}
	return s
}

func TestDataOfEveryReleaseOpensWhole(t *testing.T) {
	t.Parallel()
	fixtures, err := fs.Glob(os.DirFS(releasesDir), "*/*.tar.gz")
	if err != nil || len(fixtures) == 0 {
		t.Fatalf("found no fixtures in %s: %v", releasesDir, err)
	}
	for _, name := range fixtures {
		t.Run(strings.TrimSuffix(name, ".tar.gz"), func(t *testing.T) {
			t.Parallel()
			testFixture(t, filepath.Join(releasesDir, name))
		})
	}
}

func testFixture(t *testing.T, archive string) {
	dir, m := unpackFixture(t, archive)
	if m.Directory != "" {
		items := m.Items
		if m.Applied != nil {
			items = m.Applied
		}
		expectStopped(t, dir, m.Directory, items)
		dir, m = unpackFixture(t, archive) // check and dump may have changed the first copy
	}
	if m.Load != nil {
		succeed(t, dir, m.Load...)
	}
	s := m.serve(t, binary, dir)
	if strings.Contains(s.logs(), resumedLine) != m.Interrupted {
		t.Errorf("a change to finish: %t, but the log is %s", m.Interrupted, s.logs())
	}
	c := s.dial()
	m.expectServed(c)

	m.set(c, "new:70000", "now small", 1, 0)
	m.set(c, "new:1", valueFor("now large", 70000), 2, farExpiry)
	m.append(c, "old:70000", "more")
	m.touch(c, "old:1048576", farExpiry+100)
	m.delete(c, "new:4000")
	m.delete(c, "old:512")
	m.setEverySize(c, "upgraded", 1<<20)
	s.kill()

	s = m.serve(t, binary, dir)
	c = s.dial()
	m.expectServed(c)
	m.set(c, "restarted", "1", 0, 0)
	s.stop()
	expectStopped(t, dir, "data", m.Items)
	if m.Archive != nil {
		succeed(t, dir, append([]string{"check"}, m.Archive...)...)
		expectDumped(t, dir, m.Items, m.Archive...)
	}
}

// expectStopped runs check and dump on a directory that no server has open.
func expectStopped(t *testing.T, dir, name string, items map[string]itemSummary) {
	t.Helper()
	if got := succeed(t, dir, "check", name); !strings.HasPrefix(strings.ReplaceAll(got, ",", ""), fmt.Sprintf("ok: %d items", len(items))) {
		t.Errorf("check printed %q, want %d items", got, len(items))
	}
	expectDumped(t, dir, items, "-H", name)
}

func unpackFixture(t *testing.T, archive string) (dir string, m *manifest) {
	t.Helper()
	dir = t.TempDir()
	// With the race detector, package gzip would take longer than all the rest of the test.
	mustRun(t, command(t, "", "tar", "-xzmof", archive, "-C", dir))
	if logs, err := os.ReadFile(dir + "/data/LOGS"); err == nil { // it names the folder under -G, and its own directory, in full
		writeFile(t, dir+"/data/LOGS", strings.ReplaceAll(string(logs), fixtureRoot, dir))
	}
	must(t, json.Unmarshal([]byte(readFile(t, filepath.Join(dir, manifestFile))), &m))
	return dir, m
}
