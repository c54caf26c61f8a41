package endtoend

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestCacheGoesOnAroundADamagedFile(t *testing.T) {
	if !*tortureEviction {
		t.Skip("make torture runs it")
	}
	t.Parallel()
	const size, fit = 10_000, 3000
	for _, pattern := range []string{"log/*", "pebble/*.sst"} {
		dir := t.TempDir()
		s := start(t, dir, "--cache", "32m")
		s.dial().pour(0, 2000, size, 0)
		s.stop()
		flip(t, largestFile(t, dir+"/cairn-data/"+pattern))
		c := start(t, dir, "--cache", "32m").dial()
		if _, refusal := c.pour(2000, 2*fit, size, 0); refusal != "" {
			t.Fatal(refusal)
		}
		for i := range 2000 {
			c.send("mg " + scatteredKey(i) + "\r\n")
			if c.line() != "EN" {
				t.Fatalf("with damage in %s, item %d has not gone", pattern, i)
			}
		}
		if stays := pattern != "log/*"; (c.stat("damaged_files") > 0) != stays || stays && c.stat("damaged_items_dropped") == 0 {
			t.Errorf("with damage in %s, the statistics are %v", pattern, c.stats(""))
		}
	}
}

func TestDamagedValueInAGroupOfCachesIsDroppedEverywhere(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "--cache", "32m", "-m", "8")
	leader := g.leader()
	follower := g.others(leader)[0]
	leader.set("large", strings.Repeat("v", 900_000)) // too large for the hot tier
	eventually(t, "the follower has it", func() bool { return follower.ask("mg large\r\n") == "HD" })
	follower.dial().do("db_checkpoint\r\n", "OK")
	flip(t, largestFile(t, follower.dial().stats("settings")["data_dir"]+"/log/*"))
	if got := follower.ask("mg large v\r\n"); got != "EN" || leader.ask("mg large\r\n") != "EN" || follower.dial().stat("damaged_items_dropped") != 1 {
		t.Errorf("the follower answered %q", got)
	}
	eventually(t, "the damaged file is gone", func() bool { return follower.dial().stat("damaged_files") == 0 })
}

func TestSiteWithADamagedFileIsRefusedAndCanLeaveItsGroup(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	site := []string{"-R", privateAddress(), "-M"}
	s := start(t, dir, site...)
	eventually(t, "it takes a write", func() bool {
		c := s.dial()
		c.send("set k 0 0 1\r\nv\r\n")
		return c.line() == "STORED"
	})
	s.stop()
	for _, name := range []string{"MEMBER", "raft/STATE", "raft/000001"} {
		file := dir + "/cairn-data/" + name
		whole := []byte(readFile(t, file))
		flipped := slices.Clone(whole)
		flipped[25] ^= 1
		for _, spoil := range []func() error{
			func() error { return os.WriteFile(file, flipped, 0o600) }, func() error { return os.Truncate(file, 10) }, func() error { return os.Remove(file) },
		} {
			must(t, spoil())
			if r := run(t, dir, append(site, "-p", "-1")...); r.status != 1 || !strings.Contains(r.stderr, name) || !strings.Contains(r.stderr, "cairn repair") {
				t.Errorf("%s gave %+v", name, r)
			}
		}
		must(t, os.WriteFile(file, whole, 0o600))
	}
	run(t, dir, "repair").expectFailure(t, 1, "--leave-group")
	if got := succeed(t, dir, "repair", "--leave-group"); !strings.Contains(got, "warning: the site may not have applied") {
		t.Errorf("the repair said:\n%s", got)
	}
	start(t, dir).dial().do("get k\r\n", "VALUE k 0 1", "v", "END")
}

func TestDamagedTableGivesErrorsAndNoWrongAnswers(t *testing.T) {
	t.Parallel()
	dir, items := seeded(t)
	table := largestFile(t, dir+"/cairn-data/pebble/*.sst")
	flip(t, table)
	s := start(t, dir)
	c, failed := s.dial(), 0
	for key, value := range items {
		c.send("get " + key + "\r\n")
		if line := c.line(); strings.HasPrefix(line, "SERVER_ERROR") {
			failed++
			c.send("add " + key + " 0 0 1\r\nv\r\n")
			if line := c.line(); !strings.HasPrefix(line, "SERVER_ERROR") {
				t.Fatalf("an add over a damaged item gave %q", line)
			}
		} else if line == "END" || c.line() != value || c.line() != "END" {
			t.Fatalf("%s was answered wrongly", key)
		}
	}
	if failed == 0 || failed > len(items)/10 {
		t.Errorf("%d reads failed", failed)
	}
	if r := run(t, dir, "range", "get", "--server", s.address()); r.status != 1 {
		t.Errorf("a scan across the damage gave status %d", r.status)
	}
	eventually(t, "the log names the file", func() bool { return strings.Contains(s.logs(), filepath.Base(table)) })
	c.do("set new 0 0 1\r\nv\r\n", "STORED")
	s.stop()
}

// seeded returns a directory with a stopped store in cairn-data, and its items.
func seeded(t *testing.T) (dir string, items map[string]string) {
	dir = t.TempDir()
	s := start(t, dir)
	s.dial().pour(0, 2000, 500, 0)
	items = s.dial().items()
	s.stop()
	return dir, items
}

func largestFile(t *testing.T, pattern string) string {
	files, err := filepath.Glob(pattern)
	must(t, err)
	return slices.MaxFunc(files, func(a, b string) int { return int(du(a) - du(b)) })
}

func flip(t *testing.T, path string) {
	content, err := os.ReadFile(path)
	must(t, err)
	content[len(content)/2] ^= 1
	must(t, os.WriteFile(path, content, 0o600))
}
