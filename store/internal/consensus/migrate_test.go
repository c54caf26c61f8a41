package consensus

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// killedPebbleLog is the log of a version 1 member: trimmed, and partly in Pebble's own log.
func killedPebbleLog(t *testing.T, dir string, random *rand.Rand) (*vfs.MemFS, content) {
	fs := vfs.NewCrashableMem()
	must(t, disk.MakeDir(fs, dir))
	db, err := pebble.Open(dir, &pebble.Options{FS: fs, FormatMajorVersion: pebble.FormatTableFormatV6, Logger: disk.Logger{Log: hclog.NewNullLogger()}})
	must(t, err)
	key := func(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte("e"), index) }
	c := content{term: 7, snapshot: 20}
	for i := uint64(1); i <= 100; i++ {
		e := randomEntry(random, i)
		c.entries = append(c.entries, e)
		must(t, db.Set(key(i), append(append(binary.BigEndian.AppendUint64(nil, e.Term), byte(e.Type)), e.Data...), pebble.Sync))
		if i == 50 {
			must(t, db.Flush())
		}
	}
	c.remove(0, 10)
	c.remove(96, 100)
	must(t, errors.Join(
		db.Excise(t.Context(), pebble.KeyRange{Start: key(0), End: key(11)}), db.DeleteRange(key(96), key(101), pebble.Sync),
		db.Set([]byte("sterm"), binary.BigEndian.AppendUint64(nil, c.term), pebble.Sync), db.Set([]byte("ssnapshot"), []byte(`{"Index":20}`), pebble.Sync),
	))
	killed := fs.CrashClone(vfs.CrashCloneCfg{})
	must(t, db.Close())
	return killed, c
}

func TestMigrationSurvivesAPowerCutAtAnyPoint(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 0))
	config := Config{DataDir: t.TempDir(), LogSize: 256 << 10}
	dir := filepath.Join(config.DataDir, disk.RaftDir)
	fs, want := killedPebbleLog(t, dir, random)

	type cut struct {
		fs      *vfs.MemFS
		version int
	}
	var cuts []cut
	var first *Group
	config.LogFS = beforeWrites(fs, func(errorfs.Op) error {
		cuts = append(cuts, cut{cutPower(fs, random), first.identity.Load().Version})
		return nil
	})
	first = groupWith(t, config, 1)
	l, err := openLogs(first)
	must(t, err)
	must(t, l.close())
	if id, err := loadIdentity(config); err != nil || id.Version != memberVersion {
		t.Fatalf("the identity is %+v (%v), which an earlier release would accept", id, err)
	}

	for i, c := range append(cuts, cut{fs, memberVersion}) {
		config.LogFS = c.fs
		l, err := openLogs(groupWith(t, config, c.version))
		must(t, err)
		names, err := c.fs.List(dir)
		if got := readContent(t, l); !got.equal(want) || slices.ContainsFunc(names, func(name string) bool { return !isLogFile(name) }) {
			t.Fatalf("after cut %d the log has %v in %q, want %v", i, got, names, want)
		}
		must(t, errors.Join(err, l.close()))
	}
}
