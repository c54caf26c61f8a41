package main

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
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
	if !strings.Contains(forecast, "lost: items with keys from") || !strings.Contains(forecast, "nothing has been changed") || !strings.Contains(report, "repaired: kept") {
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
