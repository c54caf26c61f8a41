package backup

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

var writeFixture = flag.String("write-fixture", "", "write a backup in the current format to this `path`")

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// grow adds n items to a stopped store, and returns its image.
func grow(t testing.TB, dir, prefix string, n int) store.Image {
	db, err := store.Open(dir, store.Options{Memory: store.MinMemory})
	must(t, err)
	for i := range n {
		_, err := db.Write(&store.Change{Op: store.OpSet, Key: fmt.Appendf(nil, "%s%03d", prefix, i), Value: []byte("value")}, new(store.Item))
		must(t, err)
	}
	must(t, db.Close())
	image, lock, err := store.OpenImage(dir)
	must(t, err)
	must(t, lock.Close())
	return image
}

func TestEveryBackupFormatRestores(t *testing.T) {
	t.Parallel()
	if *writeFixture != "" {
		dir := t.TempDir()
		grow(t, dir, "k", 10)
		db := openLive(t, dir)
		putLarge(t, db, 0, 3, 1)
		backUp(t, db, *writeFixture)
	}
	fixtures, err := filepath.Glob("testdata/formats/*")
	if err != nil || len(fixtures) == 0 {
		t.Fatal("no fixtures", err)
	}
	for _, fixture := range fixtures {
		dir, want := t.TempDir(), store.Contents{Items: 10, Bytes: 90}
		if filepath.Base(fixture) != "1" { // later ones have values in the log too
			want = store.Contents{Items: 13, Bytes: 90 + 3*(4+largeSize)}
		}
		if contents, err := Restore(t.Context(), fixture, dir, nil); err != nil || contents != want {
			t.Fatalf("%s: restored %+v, %v", fixture, contents, err)
		}
		grow(t, dir, "opens", 1)
	}
}

// interruptEverywhere runs work again and again, and interrupts it one report of progress
// later each time, until it succeeds.
func interruptEverywhere(t *testing.T, work func(context.Context, Progress) error, afterEach func()) {
	for limit := 1; ; limit++ {
		ctx, cancel := context.WithCancel(t.Context())
		reports := 0
		err := work(ctx, func(string, int64) {
			reports++
			if reports == limit {
				cancel()
			}
		})
		cancel()
		if err == nil && limit > 5 {
			return
		}
		if !errors.Is(err, context.Canceled) {
			t.Fatalf("interruption %d gave %v", limit, err)
		}
		afterEach()
	}
}

func TestInterruptedBackupLeavesTheEarlierOneGood(t *testing.T) {
	t.Parallel()
	dir, dest := t.TempDir(), t.TempDir()
	_, err := ToDir(t.Context(), grow(t, dir, "a", 5), dest, nil)
	must(t, err)
	image := grow(t, dir, "b", 5)
	expect := func(items uint64) {
		if contents, err := Check(t.Context(), dest, nil); err != nil || contents.Items != items {
			t.Fatalf("the backup holds %+v: %v", contents, err)
		}
	}
	interruptEverywhere(t, func(ctx context.Context, p Progress) error {
		_, err := ToDir(ctx, image, dest, p)
		return err
	}, func() { expect(5) })
	expect(10)
	if files, err := os.ReadDir(filepath.Join(dest, filesDir)); err != nil || len(files) != len(image) {
		t.Errorf("the backup has %d files for an image of %d: %v", len(files), len(image), err)
	}
}

func TestInterruptedRestoreLeavesNothing(t *testing.T) {
	t.Parallel()
	source, parent := t.TempDir(), t.TempDir()
	grow(t, source, "a", 5)
	interruptEverywhere(t, func(ctx context.Context, p Progress) error {
		_, err := Restore(ctx, source, filepath.Join(parent, "new", "data"), p)
		return err
	}, func() {
		if left, err := os.ReadDir(parent); err != nil || len(left) > 0 {
			t.Fatalf("%v is left: %v", left, err)
		}
	})
}

func TestRestoreSparesAStoreThatAppearsMeanwhile(t *testing.T) {
	t.Parallel()
	source, dir := t.TempDir(), t.TempDir()
	_, err := ToDir(t.Context(), grow(t, t.TempDir(), "a", 5), source, nil)
	must(t, err)
	appear := sync.OnceFunc(func() { grow(t, dir, "b", 2) })
	if _, err := Restore(t.Context(), source, dir, func(string, int64) { appear() }); err == nil || !strings.Contains(err.Error(), "not empty") {
		t.Errorf("got %v", err)
	}
	if contents, err := Check(t.Context(), dir, nil); err != nil || contents.Items != 2 {
		t.Errorf("the store holds %+v: %v", contents, err)
	}
}

func TestKilledRestoreIsNotServedAndCanBeRunAgain(t *testing.T) {
	t.Parallel()
	source, dir := t.TempDir(), t.TempDir()
	grow(t, source, "a", 5)
	must(t, errors.Join(os.MkdirAll(dir+"/restoring/pebble", 0o700), os.Mkdir(dir+"/pebble", 0o700)))
	if _, err := store.Open(dir, store.Options{}); err == nil || !strings.Contains(err.Error(), "restore into it has not finished") {
		t.Errorf("got %v", err)
	}
	_, err := Restore(t.Context(), source, dir, nil)
	must(t, err)
}

func TestEveryFlippedByteOfABackupIsCaught(t *testing.T) {
	t.Parallel()
	dest := t.TempDir()
	_, err := ToDir(t.Context(), grow(t, t.TempDir(), "a", 5), dest, nil)
	must(t, err)
	files, err := filepath.Glob(dest + "/files/*")
	must(t, err)
	for _, file := range append(files, dest+"/BACKUP") {
		content, err := os.ReadFile(file)
		must(t, err)
		for at := 0; at < len(content); at += 1 + len(content)/20 {
			content[at] ^= 4
			must(t, os.WriteFile(file, content, 0o600))
			if _, err := Check(t.Context(), dest, nil); err == nil || !strings.Contains(err.Error(), filepath.Base(file)) {
				t.Fatalf("a flip at byte %d of %s gave %v", at, file, err)
			}
			content[at] ^= 4
		}
		must(t, os.WriteFile(file, content, 0o600))
	}
}

func TestTarCannotWriteOutsideTheDirectory(t *testing.T) {
	t.Parallel()
	parent := t.TempDir()
	for _, h := range []tar.Header{
		{Name: "../../outside"}, {Name: "files/../../../outside"}, {Name: parent + "/outside"},
		{Name: "files/link", Typeflag: tar.TypeSymlink, Linkname: parent},
	} {
		var archive bytes.Buffer
		w := tar.NewWriter(&archive)
		must(t, errors.Join(w.WriteHeader(&h), w.Close()))
		_, err := RestoreTar(t.Context(), &archive, parent+"/data", nil)
		if left, _ := os.ReadDir(parent); err == nil || !strings.Contains(err.Error(), "no part of a Cairn backup") || len(left) > 0 {
			t.Errorf("%s gave %v, and left %v", h.Name, err, left)
		}
	}
	for _, name := range []string{"../outside", "pebble/../../outside", "pebble/..", "/outside"} {
		m := manifest{entries: []entry{{name: name, digest: strings.Repeat("0", 64)}}}
		if _, err := parseManifest(m.encode()); err == nil {
			t.Errorf("a manifest may name %s", name)
		}
	}
}

func FuzzManifest(f *testing.F) {
	f.Add(strings.Repeat("0", 64) + " 15 FORMAT\n" + strings.Repeat("f", 64) + " 0 pebble/000001.sst")
	f.Add("end")
	f.Fuzz(func(t *testing.T, lines string) {
		_, _ = parseManifest([]byte(lines)) // it must not panic
		// With a good checksum, the lines themselves are what is tried.
		m, err := parseManifest(seal([]byte("cairn backup 1\ncreated 2026-01-05T09:30:00Z\n" + lines + "\n")))
		for _, e := range m.entries {
			if err == nil && (!filepath.IsLocal(e.name) || !filepath.IsLocal(e.object())) {
				t.Errorf("accepted the name %q", e.name)
			}
		}
	})
}
