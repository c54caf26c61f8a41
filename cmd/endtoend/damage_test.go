package endtoend

import (
	"fmt"
	"io"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestDamagedDirectoryIsRepaired(t *testing.T) {
	t.Parallel()
	dir, items := seeded(t)
	if got := succeed(t, dir, "repair"); got != "no damage found: 2000 items, 1018000 bytes\n" {
		t.Errorf("a sound directory gave %q", got)
	}
	table := largestFile(t, dir+"/cairn-data/pebble/*.sst")
	flip(t, table)
	for _, args := range [][]string{{"check", "cairn-data"}, {"backup", "backup"}, {"dump"}} {
		if r := run(t, dir, args...); r.status != 1 || !strings.Contains(r.stderr, "cairn-data/pebble/"+filepath.Base(table)) || !strings.Contains(r.stderr, "cairn repair") {
			t.Errorf("%s gave status %d: %s", args[0], r.status, r.stderr)
		}
	}
	s := start(t, dir, "--scrub-every", "1s")
	c := s.dial()
	eventually(t, "the scrub has ended", func() bool { return c.stat("last_scrub_time") > 0 && c.stat("damaged_files") == 1 })
	run(t, dir, "repair").expectFailure(t, 1, "stop it first")
	s.stop()

	forecast, report := succeed(t, dir, "repair", "--dry-run"), succeed(t, dir, "repair")
	if !strings.Contains(forecast, "lost: any items with keys after") || !strings.Contains(forecast, "nothing has been changed") || !strings.Contains(report, "repaired: kept") {
		t.Errorf("a dry run said:\n%s\nThe repair said:\n%s", forecast, report)
	}
	succeed(t, dir, "backup", "backup")
	kept := start(t, dir).dial().items()
	maps.DeleteFunc(items, func(key, _ string) bool { return kept[key] == "" })
	if !maps.Equal(kept, items) || len(kept) < 1900 || len(kept) == 2000 {
		t.Errorf("%d items are kept, or wrong ones", len(kept))
	}
}

func TestDamagedManifestRefusesTheStartAndIsRepairedWhole(t *testing.T) {
	t.Parallel()
	dir, items := seeded(t)
	manifest := largestFile(t, dir+"/cairn-data/pebble/MANIFEST-*")
	content, err := os.ReadFile(manifest)
	must(t, err)
	content[10] ^= 1
	must(t, os.WriteFile(manifest, content, 0o600))
	before := contentOf(t, dir+"/cairn-data")
	run(t, dir, "-p", "-1").expectFailure(t, 1, filepath.Base(manifest))
	run(t, dir, "check", "cairn-data").expectFailure(t, 1, filepath.Base(manifest))
	if !maps.Equal(before, contentOf(t, dir+"/cairn-data")) {
		t.Error("the directory has changed")
	}
	if succeed(t, dir, "repair"); !maps.Equal(items, start(t, dir).dial().items()) {
		t.Error("the items differ")
	}
}

func TestBackupCommandsGuardAgainstMistakes(t *testing.T) {
	t.Parallel()
	dir, _ := seeded(t)
	const counts = "2000 items, 1018000 bytes\n"
	succeed(t, dir, "backup", "b.tar.gz")
	succeed(t, dir, "backup", "b")
	for i, source := range []string{"b.tar.gz", "b", "cairn-data"} {
		if got := succeed(t, dir, "check", source) + succeed(t, dir, "import", "-H", "imported"+strings.Repeat("x", i), source); got != "ok: "+counts+"imported "+counts {
			t.Errorf("%s gave %q", source, got)
		}
	}
	tar := succeed(t, dir, "backup", "-")
	for _, args := range [][]string{{"check", "-"}, {"import", "-H", "piped", "-"}} {
		if r := runWithInput(t, dir, tar, args...); !strings.HasSuffix(r.stdout, counts) {
			t.Errorf("%s gave %+v", args[0], r)
		}
	}
	run(t, dir, "import", "cairn-data").expectFailure(t, 2, "the data directory itself")

	start(t, dir, "-H", "empty").stop()
	run(t, dir, "backup", "-H", "empty", "b").expectFailure(t, 1, "--force")
	if r := run(t, dir, "backup", "-H", "empty", "--force", "b"); r.status != 0 || !strings.Contains(r.stderr, "warning: this backup has 0 items, under half of the 2000") {
		t.Errorf("a forced backup gave %+v", r)
	}
}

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
			if c.send("mg " + scatteredKey(i) + "\r\n"); c.line() != "EN" {
				t.Fatalf("with damage in %s, item %d has not gone", pattern, i)
			}
		}
		if stays := pattern != "log/*"; (c.stat("damaged_files") > 0) != stays || stays && c.stat("damaged_items_dropped") == 0 {
			t.Errorf("with damage in %s, the statistics are %v", pattern, c.stats(""))
		}
	}
}

func TestStalledRangeReadGivesWayToWritersWhenTheDiskCapIsNear(t *testing.T) {
	t.Parallel()
	const size, fit = 10_000, 3000
	s := start(t, t.TempDir(), "--cache", "32m")
	writer, reader := s.dial(), s.dial()
	writer.pour(0, fit*9/10, size, 0)
	reader.send("rget 1 1 0 k\r\n")
	line := reader.line()
	if _, refusal := writer.pour(fit, fit*3/2, size, 0); refusal != "" || writer.stat("range_reads_ended") != 1 {
		t.Fatalf("the writer got %q, and %d reads were ended", refusal, writer.stat("range_reads_ended"))
	}
	for ; strings.HasPrefix(line, "VALUE "); line = reader.line() {
		_, err := io.CopyN(io.Discard, reader.Reader, size+2)
		must(t, err)
	}
	if !strings.HasPrefix(line, "SERVER_ERROR the range read was ended") {
		t.Errorf("the reader got %q", line)
	}
}

func TestRestoreGivesAnEmptyDirectoryToItsUser(t *testing.T) {
	nobody, err := user.Lookup("nobody")
	if err != nil || os.Geteuid() != 0 {
		t.Skip("it needs root, and the user nobody")
	}
	t.Parallel()
	dir, _ := seeded(t)
	must(t, os.MkdirAll(dir+"/mount/lost+found", 0o700))
	succeed(t, dir, "restore", "-H", "mount", "-u", "nobody", "cairn-data")
	must(t, filepath.Walk(dir+"/mount", func(path string, info os.FileInfo, err error) error {
		if err == nil && (fmt.Sprint(info.Sys().(*syscall.Stat_t).Uid) == nobody.Uid) == (info.Name() == "lost+found") {
			t.Errorf("%s has the wrong owner", path)
		}
		return err
	}))
}

func TestReleasedDirectoryWhoseManifestLostAFlushIsRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(t, os.CopyFS(dir+"/cairn-data", os.DirFS("testdata/stopped-0.1.0")))
	manifest := largestFile(t, dir+"/cairn-data/pebble/MANIFEST-*")
	must(t, os.Truncate(manifest, int64(len(readFile(t, manifest))-5)))
	run(t, dir, "-p", "-1").expectFailure(t, 1, filepath.Base(manifest))
	if got := succeed(t, dir, "repair"); !strings.Contains(got, "kept 3 items") {
		t.Errorf("the repair said:\n%s", got)
	}
	start(t, dir).dial().do("get c\r\n", "VALUE c 0 1", "3", "END")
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
