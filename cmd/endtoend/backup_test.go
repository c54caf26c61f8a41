package endtoend

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func TestBackupUnderLoadAndDuringARangeChange(t *testing.T) {
	t.Parallel()
	const n = stallingItems
	dir := t.TempDir()
	data := filepath.Join(dir, strings.Repeat("a long path ", 20), "data")
	s := start(t, dir, "-H", data, "-m", "16", "-s", "sock")
	c := dial(t, "unix", dir+"/sock")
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
			w.check(t, items)
			if w.stored < (w.acknowledged-3)*w.depth {
				t.Errorf("%s: %s has a hole at key %d, in round %d", copied, w.name, w.stored, w.acknowledged)
			}
		}
	}
}
