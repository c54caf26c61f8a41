package files_test

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
)

func TestDamageIsCaughtAndNamed(t *testing.T) {
	seed(t, 200)
	succeed(t, "backup", "backup")
	for _, pattern := range []string{"backup/files/*", "cairn-data/pebble/*.sst", "cairn-data/pebble/MANIFEST-*"} {
		source, _, _ := strings.Cut(pattern, "/")
		file := largestFile(t, pattern)
		expectCaught := func() {
			t.Helper()
			name := strings.TrimSuffix(filepath.Base(file), ".sst")
			clitest.Run(t, "check", source).ExpectFailure(t, 1, name)
			clitest.Run(t, "restore", "-H", "restored", source).ExpectFailure(t, 1, name)
			if source != "backup" {
				clitest.Run(t, "backup", "backup").ExpectFailure(t, 1, name)
				succeed(t, "check", "backup")
			}
		}
		flip(t, file)
		expectCaught()
		flip(t, file)
		must(t, os.Rename(file, "aside"))
		expectCaught()
		must(t, os.Rename("aside", file))
	}

	tar := succeed(t, "backup", "-")
	for _, size := range []int{0, 100, 1024, len(tar) / 2, len(tar) - 1024, len(tar) - 512, len(tar) - 1} {
		clitest.RunWithInput(t, tar[:size], "restore", "-H", "restored", "-").ExpectFailure(t, 1, "truncated")
	}
	flipped := []byte(tar)
	flipped[len(tar)/2] ^= 1
	clitest.RunWithInput(t, string(flipped), "restore", "-H", "restored", "-").ExpectFailure(t, 1, ".sst in the tar")
	if _, err := os.Stat("restored"); err == nil {
		t.Error("a failed restore left its directory")
	}
}

func TestDamagedDirectoryIsRepaired(t *testing.T) {
	items := seed(t, 2000) // so that a block is a small part of them
	if got := succeed(t, "repair"); got != "no damage found: 2000 items, 1018000 bytes\n" {
		t.Errorf("a sound directory gave %q", got)
	}
	table := largestFile(t, "cairn-data/pebble/*.sst")
	flip(t, table)
	for _, args := range [][]string{{"check", "cairn-data"}, {"backup", "backup"}, {"dump"}} {
		if r := clitest.Run(t, args...); r.Status != 1 || !strings.Contains(r.Stderr, "cairn-data/pebble/"+filepath.Base(table)) || !strings.Contains(r.Stderr, "cairn repair") {
			t.Errorf("%s gave status %d: %s", args[0], r.Status, r.Stderr)
		}
	}
	s := start(t, "--scrub-every", "1s")
	c := s.dial()
	eventually(t, "the scrub has ended", func() bool { return c.Stat("last_scrub_time") > 0 && c.Stat("damaged_files") == 1 })
	clitest.Run(t, "repair").ExpectFailure(t, 1, "stop it first")
	s.stop()

	forecast, report := succeed(t, "repair", "--dry-run"), succeed(t, "repair")
	if !strings.Contains(forecast, "lost: any items with keys after") || !strings.Contains(forecast, "nothing has been changed") || !strings.Contains(report, "repaired: kept") {
		t.Errorf("a dry run said:\n%s\nThe repair said:\n%s", forecast, report)
	}
	succeed(t, "backup", "backup")
	kept := start(t).dial().Items()
	maps.DeleteFunc(items, func(key, _ string) bool { return kept[key] == "" })
	if !maps.Equal(kept, items) || len(kept) < 1900 || len(kept) == 2000 {
		t.Errorf("%d items are kept, or wrong ones", len(kept))
	}
}

func TestDamagedManifestRefusesTheStartAndIsRepairedWhole(t *testing.T) {
	items := seed(t, 200)
	manifest := largestFile(t, "cairn-data/pebble/MANIFEST-*")
	content, err := os.ReadFile(manifest)
	must(t, err)
	content[10] ^= 1
	must(t, os.WriteFile(manifest, content, 0o600))
	before := contentOf(t, "cairn-data")
	clitest.Run(t, "-p", "-1").ExpectFailure(t, 1, filepath.Base(manifest))
	clitest.Run(t, "check", "cairn-data").ExpectFailure(t, 1, filepath.Base(manifest))
	if !maps.Equal(before, contentOf(t, "cairn-data")) {
		t.Error("the directory has changed")
	}
	succeed(t, "repair")
	if !maps.Equal(items, start(t).dial().Items()) {
		t.Error("the items differ")
	}
}

func TestReleasedDirectoryWhoseManifestLostAFlushIsRefused(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir+"/cairn-data", os.DirFS("testdata/stopped-0.1.0")))
	t.Chdir(dir)
	manifest := largestFile(t, "cairn-data/pebble/MANIFEST-*")
	must(t, os.Truncate(manifest, int64(len(readFile(t, manifest))-5)))
	clitest.Run(t, "-p", "-1").ExpectFailure(t, 1, filepath.Base(manifest))
	if got := succeed(t, "repair"); !strings.Contains(got, "kept 3 items") {
		t.Errorf("the repair said:\n%s", got)
	}
	start(t).dial().Do("get c\r\n", "VALUE c 0 1", "3", "END")
}

// unprintable has DEL, the one-character form of ESC [, and a mark that reverses text.
const unprintable = "a\x7f\u009b\u202ez"

func isPrintable(output string) bool {
	raw := strings.ContainsFunc(output, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) })
	return !raw && utf8.ValidString(output)
}

func TestRepairPrintsItsDirectoryEscaped(t *testing.T) {
	t.Chdir(t.TempDir())
	s := start(t, "-H", unprintable)
	s.dial().Do("set k 0 0 1\r\nv\r\n", "STORED")
	s.stop()
	tables, err := filepath.Glob(filepath.Join(unprintable, "pebble", "*.sst"))
	must(t, err)
	for _, table := range tables {
		must(t, os.Truncate(table, 10))
	}
	output := succeed(t, "repair", "-H", unprintable)
	if !isPrintable(output) || !strings.Contains(output, `a\x7f\u009b\u202ez`) {
		t.Errorf("the repair printed %q", output)
	}
}
