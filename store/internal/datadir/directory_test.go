package datadir

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/clock"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func config() Config {
	return Config{FS: vfs.Default, Budget: index.Budget{Memory: 8 << 20, Cache: 2 << 20, Room: math.MaxInt64}, Logger: hclog.NewNullLogger(), OnChange: func() {}, Now: clock.Now}
}

func TestOpenRefusesWhatIsNotItsOwn(t *testing.T) {
	for file, want := range map[string]string{disk.RestoreDir: "a restore", disk.ManifestFile: "it is a backup", disk.MemberFile: "replicated group"} {
		path := t.TempDir()
		must(t, os.WriteFile(filepath.Join(path, file), nil, 0o600))
		if _, err := Open(path, config()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with %s: %v", file, err)
		}
		if entries, _ := os.ReadDir(path); len(entries) != 1 {
			t.Errorf("with %s, the directory came to hold %v", file, entries)
		}
	}
}

func TestCheckpointDoesNotChange(t *testing.T) {
	d, err := Open(t.TempDir(), config())
	must(t, err)
	put := func(n uint64) error {
		return d.Log.Write(func(b *pebble.Batch) error { return index.PutNumber(b, record.CASLimitKey, n) })
	}
	must(t, put(1))
	path, _, err := d.Checkpoint(t.Context())
	must(t, errors.Join(err, put(2)))
	if _, _, err := OpenImage(vfs.Default, d.Path); !errors.Is(err, disk.ErrLocked) {
		t.Errorf("the open directory gave %v", err)
	}
	must(t, d.Close())
	if err := d.Use(func(*pebble.DB) error { return nil }); !errors.Is(err, ErrClosed) {
		t.Errorf("the closed directory gave %v", err)
	}

	image, lock, err := OpenImage(vfs.Default, path)
	must(t, err)
	r, err := NewReader(vfs.Default, image)
	must(t, err)
	if n, err := index.ReadNumber(r.Index, record.CASLimitKey); n != 1 {
		t.Errorf("the checkpoint holds %d (%v)", n, err)
	}
	must(t, errors.Join(r.Close(), lock.Close()))
}
