package endtoend

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"filippo.io/age"
)

var releaseBinary = flag.String("release.binary", "", "the absolute path of a released cairn, whose fixtures are to be added")

// fixtureWriter drives a released binary in fixtureRoot.
type fixtureWriter struct {
	manifest
	t *testing.T
}

func TestWriteReleaseFixtures(t *testing.T) {
	if *releaseBinary == "" {
		t.Skip("only with -release.binary")
	}
	release := strings.Fields(runCommand(t, command(t, "", *releaseBinary, "--version")).stdout)[1]
	folder := filepath.Join(releasesDir, release)
	must(t, os.Mkdir(folder, 0o755)) // it fails rather than rewrite a release's fixtures
	for name, write := range map[string]func(*fixtureWriter){
		"killed":            (*fixtureWriter).killed,
		"log-dir":           (*fixtureWriter).logDir,
		"range-change":      (*fixtureWriter).rangeChange,
		"site":              (*fixtureWriter).site,
		"backup":            (*fixtureWriter).backup,
		"backup-tar":        (*fixtureWriter).backupTar,
		"dump":              (*fixtureWriter).dump,
		"cache":             (*fixtureWriter).cache,
		"archive":           (*fixtureWriter).archive,
		"encrypted-archive": (*fixtureWriter).encryptedArchive,
	} {
		t.Run(name, func(t *testing.T) {
			must(t, os.Mkdir(fixtureRoot, 0o700))
			t.Cleanup(func() { must(t, os.RemoveAll(fixtureRoot)) })
			w := &fixtureWriter{t: t}
			w.Items = map[string]itemSummary{}
			write(w)
			w.pack(filepath.Join(folder, name+".tar.gz"))
		})
	}
}

func (w *fixtureWriter) start() *server { return w.serve(w.t, *releaseBinary, fixtureRoot) }

func (w *fixtureWriter) run(dir string, args ...string) string {
	w.t.Helper()
	r := runCommand(w.t, command(w.t, dir, *releaseBinary, args...))
	if r.status != 0 {
		w.t.Fatalf("%q gave %s", args, r.stderr)
	}
	return r.stdout
}

// copy lets the release look at a killed directory without changing it.
func (w *fixtureWriter) copy() string {
	dir := w.t.TempDir()
	if r := runCommand(w.t, command(w.t, dir, "cp", "-a", fixtureRoot+"/data", ".")); r.status != 0 {
		w.t.Fatal(r.stderr)
	}
	return dir
}

// populate leaves the "old" items in tables. The "new" ones, and changes to both
// kinds, are only in the write-ahead log.
func (w *fixtureWriter) populate(s *server) *server {
	c := s.dial()
	binaryKeys := []string{"\x00", "\xff\xff", "a b\r\n%", strings.Repeat("\xfe", 180)}
	w.setEverySize(c, "old", 1<<20)
	w.setEverySize(c, "overwritten", 70000)
	w.setEverySize(c, "deleted", 70000)
	w.set(c, strings.Repeat("k", 250), "the longest key", 0xffffffff, 0)
	for _, key := range binaryKeys {
		w.set(c, key, valueFor(key, 600), 7, 0)
	}
	w.delete(c, "deleted:100")
	c.do("db_checkpoint\r\n", "OK")

	sizes := valueSizes()
	sizes = sizes[:len(sizes)-1]
	for i, size := range sizes {
		key := fmt.Sprint("overwritten:", size)
		w.set(c, key, valueFor(key+" again", sizes[len(sizes)-1-i]), uint32(i), 0)
		if size != 100 {
			w.delete(c, fmt.Sprint("deleted:", size))
		}
	}
	w.set(c, binaryKeys[0], "overwritten", 8, farExpiry)
	w.delete(c, binaryKeys[1])
	w.set(c, "\x01\x80 new", valueFor("binary", 2000), 9, 0)
	w.append(c, "old:1023", "!")
	w.touch(c, "old:4000", 0)
	w.touch(c, "old:70000", farExpiry)
	w.set(c, "deleted:1", "stored again", 0, 0)
	w.set(c, "brief", valueFor("brief", 4000), 0, 0)
	w.delete(c, "brief")
	w.setEverySize(c, "new", 1<<20)
	return s
}

func (w *fixtureWriter) killed() {
	w.Directory = "data"
	w.populate(w.start()).kill()
}

func (w *fixtureWriter) logDir() {
	w.Flags = []string{"-G", "logs"}
	w.killed()
}

func (w *fixtureWriter) site() {
	w.Directory, w.Site, w.Flags = "data", fixtureSite, []string{"-M"}
	s := w.populate(w.start())
	time.Sleep(time.Second) // for the snapshot that follows a start, which must not be ahead of the data
	s.signal(syscall.SIGSTOP)
	earlier := w.copy()
	s.signal(syscall.SIGCONT)

	c := s.dial()
	w.setEverySize(c, "latest", 4000)
	w.delete(c, "old:511")
	s.kill()

	// A site syncs only its Raft log before it replies, so a power cut can leave the rest as it was.
	for _, name := range []string{"/data/pebble", "/data/log"} {
		must(w.t, os.RemoveAll(fixtureRoot+name))
		must(w.t, os.CopyFS(fixtureRoot+name, os.DirFS(earlier+name)))
	}
	w.Applied = readDump(w.t, command(w.t, w.copy(), *releaseBinary, "dump", "-H", "data"))
	w.expectServed(w.serve(w.t, *releaseBinary, w.copy()).dial())
}

// rangeChange kills an rappend, which shows if it is made twice or not at all. Its
// listing is larger than a Unix socket's buffer, so it stalls while nobody reads.
func (w *fixtureWriter) rangeChange() {
	const suffix = "+appended"
	w.Directory, w.Interrupted = "data", true
	s := launch(w.t, command(w.t, fixtureRoot, *releaseBinary, "-p", "-1", "-s", "socket", "-H", "data"))
	c := s.dial()
	w.setEverySize(c, "range:a", 70000)
	for i := range 2100 {
		w.set(c, fmt.Sprintf("range:%s%04d", strings.Repeat("k", 240), i), "v", 0, 0)
	}
	w.setEverySize(c, "range:z", 70000)
	w.populate(s)
	c = dial(w.t, "unix", fixtureRoot+"/socket")
	c.send(fmt.Sprintf("rappend 1 0 0 %d range: range;\r\n%s\r\n", len(suffix), suffix))
	c.line()
	s.kill()

	// A restart skips many CAS values, so they tell which items were changed before the kill.
	s = w.serve(w.t, *releaseBinary, w.copy())
	served, beforeKill := s.dial().summaries(), w.LastCAS+uint64(len(w.Items))
	var done, left int
	for key, it := range w.Items {
		if !strings.HasPrefix(key, url.QueryEscape("range:")) {
			continue
		}
		it = it.appended(suffix)
		if served[key].CAS <= beforeKill {
			it.CAS, w.LastCAS = served[key].CAS, max(w.LastCAS, served[key].CAS)
			done++
		} else {
			left++
		}
		w.Items[key] = it
	}
	w.t.Logf("%d items were changed before the kill, and %d were not", done, left)
	if done == 0 || left == 0 || !strings.Contains(s.logs(), resumedLine) {
		w.t.Fatalf("the change was not interrupted: %s", s.logs())
	}
}

// cache fills a cache until it has evicted some items and moved others.
func (w *fixtureWriter) cache() {
	const fillers, fillerSize = 900, 40_000
	w.Directory, w.Flags = "data", []string{"--cache", "32m"}
	s := w.start()
	c := s.dial()
	for i := range fillers {
		key := fmt.Sprint("filler:", i)
		w.set(c, key, key+strings.Repeat("f", fillerSize), 0, 0)
		if i%10 == 0 {
			c.do("mg "+key+"\r\n", "HD") // a read gives it a second chance
		}
	}
	w.populate(s)
	if c.stat("evictions") == 0 || c.stat("log_moved_bytes") == 0 {
		w.t.Fatal("the cache has not both evicted and moved items")
	}
	s.kill()

	// Only the release can say which fillers it has evicted.
	left := readDump(w.t, command(w.t, w.copy(), *releaseBinary, "dump", "-H", "data"))
	maps.DeleteFunc(w.Items, func(key string, _ itemSummary) bool {
		_, kept := left[key]
		return !kept && strings.HasPrefix(key, "filler")
	})
	w.Flags = []string{"--cache", "1g"} // so that a test's own writes evict nothing
}

func (w *fixtureWriter) archive() {
	w.Flags, w.Archive = []string{"--archive", "archive"}, []string{"archive"}
	w.writeArchive()
}

func (w *fixtureWriter) encryptedArchive() {
	key, err := age.GenerateX25519Identity()
	must(w.t, err)
	must(w.t, os.WriteFile(fixtureRoot+"/archive.key", []byte(key.String()+"\n"), 0o600))
	w.Flags = []string{"--archive", "archive", "--archive-recipient", key.Recipient().String()}
	w.Archive = []string{"--identity", "archive.key", "archive"}
	w.writeArchive()
}

// writeArchive leaves some items in a base, and the others and a range change in the log after it.
func (w *fixtureWriter) writeArchive() {
	s := launch(w.t, command(w.t, fixtureRoot, *releaseBinary, "-p", "-1", "-H", "data"))
	c := s.dial()
	w.setEverySize(c, "based", 70000)
	w.setEverySize(c, "ranged", 4000)
	s.stop()

	s = w.populate(w.start())
	w.run(fixtureRoot, "range", "delete", "--server", s.address(), "--prefix", "ranged:")
	maps.DeleteFunc(w.Items, func(key string, _ itemSummary) bool { return strings.HasPrefix(key, "ranged") })
	s.stop()
	must(w.t, os.RemoveAll(fixtureRoot+"/data"))
	w.Load = append([]string{"restore", "-H", "data"}, w.Archive...)
}

// export runs a command beside a running server, and then removes the server's directory.
func (w *fixtureWriter) export(args ...string) []byte {
	s := w.populate(w.start())
	output := w.run(fixtureRoot, args...)
	s.kill()
	must(w.t, os.RemoveAll(fixtureRoot+"/data"))
	return []byte(output)
}

func (w *fixtureWriter) backup() {
	w.Directory, w.Load = "backup", []string{"restore", "-H", "data", "backup"}
	w.export("backup", "-H", "data", "backup")
}

func (w *fixtureWriter) backupTar() {
	w.Load = []string{"restore", "-H", "data", "backup.tar"}
	must(w.t, os.WriteFile(fixtureRoot+"/backup.tar", w.export("backup", "-H", "data", "-"), 0o600))
}

func (w *fixtureWriter) dump() {
	w.Load = []string{"import", "-H", "data", "items.dump"}
	must(w.t, os.WriteFile(fixtureRoot+"/items.dump", w.export("dump", "-H", "data"), 0o600))
	w.inventory = inventory{Items: withoutCAS(w.Items)}
}

// pack leaves out owners, times and sockets.
func (w *fixtureWriter) pack(archive string) {
	text, err := json.MarshalIndent(w.manifest, "", "\t")
	must(w.t, err)
	must(w.t, os.WriteFile(filepath.Join(fixtureRoot, manifestFile), text, 0o600))

	var packed bytes.Buffer
	zipped, err := gzip.NewWriterLevel(&packed, gzip.BestCompression)
	must(w.t, err)
	files := tar.NewWriter(zipped)
	must(w.t, fs.WalkDir(os.DirFS(fixtureRoot), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || name == "." || entry.Type() == fs.ModeSocket:
			return err
		case entry.IsDir():
			return files.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: 0o700})
		}
		content := readFile(w.t, filepath.Join(fixtureRoot, name))
		must(w.t, files.WriteHeader(&tar.Header{Name: name, Mode: 0o600, Size: int64(len(content))}))
		_, err = files.Write([]byte(content))
		return err
	}))
	must(w.t, files.Close())
	must(w.t, zipped.Close())
	must(w.t, os.WriteFile(archive, packed.Bytes(), 0o644))
}
