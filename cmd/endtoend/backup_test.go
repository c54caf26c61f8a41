package endtoend

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
)

func TestBackupUnderLoadAndDuringARangeChange(t *testing.T) {
	t.Parallel()
	const n = 60_000
	dir := t.TempDir()
	data := filepath.Join(dir, strings.Repeat("a long path ", 20), "data")
	s := start(t, dir, "-H", data, "-m", "16")
	c := s.dial()
	c.fill(strings.Repeat("k", 200), n, "41")
	c.send("rincr 1 1 0 1 k l\r\n")
	c.line() // the change now waits for its listing to be read

	// Each writer stops after a while and its copy goes on, so that what had been
	// acknowledged before the backup is known.
	var before []loadWriter
	var load sync.WaitGroup
	for i := range 4 {
		w := loadWriter{name: fmt.Sprint("w", i), depth: 1 + 5*i}
		first, second := s.dial(), s.dial()
		w.run(first, func() { _ = first.Close() })
		before = append(before, w)
		load.Go(func() { w.run(second, func() {}) })
	}
	succeed(t, dir, "backup", "-H", data, "backup")
	tar := succeed(t, dir, "backup", "-H", data, "-")
	dump := succeed(t, dir, "dump", "-H", data)
	if s.dial().stat("last_backup_time") == 0 {
		t.Error("the server has not heard of the backup")
	}
	eventually(t, "the checkpoints are gone", func() bool { left, _ := os.ReadDir(data + "/checkpoints"); return len(left) == 0 })
	s.kill()
	load.Wait()

	succeed(t, dir, "restore", "-H", "from-dir", "backup")
	for _, r := range []result{runWithInput(t, dir, tar, "restore", "-H", "from-tar", "-"), runWithInput(t, dir, dump, "import", "-H", "from-dump", "-")} {
		if r.status != 0 {
			t.Fatalf("%+v", r)
		}
	}
	for _, copied := range []string{"from-dir", "from-tar", "from-dump"} {
		restored := start(t, dir, "-H", copied)
		if resumed := strings.Contains(restored.logs(), "finished interrupted"); resumed == (copied == "from-dump") {
			t.Errorf("%s: %s", copied, restored.logs())
		}
		items, counted := restored.dial().items(), 0
		for key, value := range items {
			if key[0] == 'k' && value == "42" {
				counted++
			}
		}
		if counted != n {
			t.Errorf("%s has %d keys that were incremented once", copied, counted)
		}
		for _, w := range before {
			// Each round adds one to the counter and then stores its keys, in order.
			for w.acknowledged++; items[w.name] != fmt.Sprint(w.acknowledged); w.acknowledged++ {
				if w.acknowledged > 1_000_000 {
					t.Fatalf("%s: the counter %s is %q", copied, w.name, items[w.name])
				}
			}
			for key, _ := w.item(w.stored); items[key] != ""; key, _ = w.item(w.stored) {
				w.stored++
			}
			if w.check(t, items); w.stored < (w.acknowledged-3)*w.depth {
				t.Errorf("%s: %s has a hole at key %d, in round %d", copied, w.name, w.stored, w.acknowledged)
			}
		}
	}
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

func TestBackupOfAStoppedStore(t *testing.T) {
	t.Parallel()
	dir, items := seeded(t)
	const counts = "2000 items, 1018000 bytes"
	before := contentOf(t, dir+"/cairn-data")
	if got := succeed(t, dir, "check", "cairn-data"); got != "ok: "+counts+"\n" {
		t.Errorf("check printed %q", got)
	}
	succeed(t, dir, "backup", "backup")
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, err := z.Write([]byte(succeed(t, dir, "backup", "-")))
	must(t, err)
	must(t, z.Close())
	must(t, os.WriteFile(dir+"/backup.tgz", zipped.Bytes(), 0o600))
	if !maps.Equal(before, contentOf(t, dir+"/cairn-data")) {
		t.Error("check or backup changed the directory")
	}
	if r := runCommand(t, command(t, dir, "cp", "-a", "cairn-data", "copy")); r.status != 0 {
		t.Fatalf("%+v", r)
	}
	for _, source := range []string{"backup", "backup.tgz", "copy"} {
		if got := succeed(t, dir, "restore", "-H", "from/"+source, source); got != "restored "+counts+"\n" {
			t.Errorf("restore printed %q", got)
		}
	}
	for _, data := range []string{"from/backup", "from/backup.tgz", "from/copy", "copy"} {
		if !maps.Equal(start(t, dir, "-H", data).dial().items(), items) {
			t.Errorf("%s has other items", data)
		}
	}

	run(t, dir, "restore", "backup").expectFailure(t, 1, "is not empty")
	run(t, dir, "backup", "from").expectFailure(t, 1, "is not a Cairn backup")
	run(t, dir, "backup", "-H", "nowhere", "new").expectFailure(t, 1, "no such file")
	run(t, dir, "check", "copy").expectFailure(t, 1, "in use by another Cairn")
	run(t, dir, "-p", "-1", "-H", "backup").expectFailure(t, 1, "it is a backup")
}

func TestBackupCopiesOnlyWhatIsNewAndMendsTheRest(t *testing.T) {
	t.Parallel()
	dir, _ := seeded(t)
	s := start(t, dir)
	copied := func() string {
		return regexp.MustCompile(`copied [\d.]+ (\w+)`).FindStringSubmatch(succeed(t, dir, "backup", "backup"))[0]
	}
	first := copied()
	table := largestFile(t, dir+"/backup/files/*")
	old := contentOf(t, table)
	s.dial().do("set z 0 0 1\r\nv\r\n", "STORED")
	if second := copied(); second == first || !maps.Equal(old, contentOf(t, table)) {
		t.Errorf("%s, and then %s", first, second)
	}
	flip(t, table)
	copied()
	if got := succeed(t, dir, "check", "backup"); !strings.HasPrefix(got, "ok: 2001 items") {
		t.Errorf("check printed %q", got)
	}
	for path, want := range map[string]os.FileMode{"cairn-data/control": 0o700, "cairn-data/control/socket": 0o600, "backup": 0o700} {
		if info, err := os.Stat(filepath.Join(dir, path)); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v", path, info, err)
		}
	}
}

func TestDamageIsCaughtAndNamed(t *testing.T) {
	t.Parallel()
	dir, _ := seeded(t)
	succeed(t, dir, "backup", "backup")
	for _, pattern := range []string{"backup/files/*", "cairn-data/pebble/*.sst", "cairn-data/pebble/MANIFEST-*"} {
		source, _, _ := strings.Cut(pattern, "/")
		file := largestFile(t, filepath.Join(dir, pattern))
		expectCaught := func() {
			t.Helper()
			name := strings.TrimSuffix(filepath.Base(file), ".sst")
			run(t, dir, "check", source).expectFailure(t, 1, name)
			run(t, dir, "restore", "-H", "restored", source).expectFailure(t, 1, name)
			if source != "backup" {
				run(t, dir, "backup", "backup").expectFailure(t, 1, name)
				succeed(t, dir, "check", "backup")
			}
		}
		flip(t, file)
		expectCaught()
		flip(t, file)
		must(t, os.Rename(file, dir+"/aside"))
		expectCaught()
		must(t, os.Rename(dir+"/aside", file))
	}

	tar := succeed(t, dir, "backup", "-")
	for _, size := range []int{0, 100, 1024, len(tar) / 2, len(tar) - 1024, len(tar) - 512, len(tar) - 1} {
		runWithInput(t, dir, tar[:size], "restore", "-H", "restored", "-").expectFailure(t, 1, "truncated")
	}
	flipped := []byte(tar)
	flipped[len(tar)/2] ^= 1
	runWithInput(t, dir, string(flipped), "restore", "-H", "restored", "-").expectFailure(t, 1, ".sst in the tar")
	if _, err := os.Stat(dir + "/restored"); err == nil {
		t.Error("a failed restore left its directory")
	}
}

func TestDumpAndImport(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir)
	s.dial().do("ms AP8KIA== 4 b F4294967295 T4102444800\r\n\x00\xff\r\n\r\nms p:1 0\r\n\r\nms p:2 7\r\n50% off\r\nms q 1\r\nv\r\n", "HD", "HD", "HD", "HD")
	whole := succeed(t, dir, "dump")
	must(t, os.WriteFile(dir+"/whole", []byte(whole), 0o600))
	must(t, os.WriteFile(dir+"/cut", []byte(whole[:strings.LastIndex(whole, "end")]), 0o600))
	if part := succeed(t, dir, "dump", "--prefix", "p:"); !strings.HasSuffix(part, "end 2\n") {
		t.Errorf("the dump of a prefix is %q", part)
	}
	run(t, dir, "import", "whole").expectFailure(t, 1, "in use by another Cairn")
	run(t, dir, "import", "-H", "new", "cut").expectFailure(t, 1, "truncated at record 5")
	if _, err := os.Stat(dir + "/new"); err == nil {
		t.Error("a damaged file changed something")
	}
	for range 2 {
		if got := succeed(t, dir, "import", "-H", "new", "whole"); got != "imported 4 items, 23 bytes\n" {
			t.Errorf("import printed %q", got)
		}
	}
	start(t, dir, "-H", "new").dial().do("mg AP8KIA== b f v R4102444801\r\n", "VA 4 f4294967295 W", "\x00\xff", "")
	s.dial().do("flush_all 1000\r\n", "OK")
	s.stop()
	run(t, dir, "import", "whole").expectFailure(t, 1, "a delayed flush_all would remove")
	if again := succeed(t, dir, "dump", "-H", "new"); again != whole {
		t.Errorf("dumped %q, and after an import %q", whole, again)
	}
}
