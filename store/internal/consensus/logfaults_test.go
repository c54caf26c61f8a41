package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/hashicorp/raft"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/disk/disktest"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// content is what a log holds.
type content struct {
	entries        []*raft.Log
	term, snapshot uint64
}

func readContent(t *testing.T, l *logStore) content {
	t.Helper()
	term, err := l.GetUint64([]byte("term"))
	must(t, err)
	c := content{term: term, snapshot: l.snapshotIndex()}
	for i, last := l.index.bounds(); i != 0 && i <= last; i++ {
		entry := new(raft.Log)
		must(t, l.GetLog(i, entry))
		c.entries = append(c.entries, entry)
	}
	return c
}

func sameEntry(a, b *raft.Log) bool {
	return a.Index == b.Index && a.Term == b.Term && a.Type == b.Type && bytes.Equal(a.Data, b.Data)
}

func (c content) equal(other content) bool {
	return c.term == other.term && c.snapshot == other.snapshot && slices.EqualFunc(c.entries, other.entries, sameEntry)
}

func (c content) last() uint64 {
	if n := len(c.entries); n > 0 {
		return max(c.snapshot, c.entries[n-1].Index)
	}
	return c.snapshot
}

func (c content) String() string {
	return fmt.Sprintf("term %d, snapshot %d, and %d entries up to %d", c.term, c.snapshot, len(c.entries), c.last())
}

func (c *content) remove(from, to uint64) {
	c.entries = slices.DeleteFunc(slices.Clone(c.entries), func(e *raft.Log) bool { return from <= e.Index && e.Index <= to })
}

func randomEntry(random *rand.Rand, index uint64) *raft.Log {
	data := bytes.Repeat([]byte{byte(random.Uint32())}, random.IntN(1<<random.IntN(13)))
	return &raft.Log{Index: index, Term: random.Uint64(), Type: raft.LogType(random.IntN(6)), Data: data}
}

// change does something that Raft or a trim might, to both c and l.
func (c *content) change(random *rand.Rand, l *logStore) error {
	last := c.last()
	afterSnapshot := c.snapshot + 1 + random.Uint64N(last-c.snapshot+1)
	switch random.IntN(16) {
	case 0:
		c.term++
		return l.SetUint64([]byte("term"), c.term)
	case 1, 2:
		c.remove(afterSnapshot, last)
		return l.DeleteRange(afterSnapshot, last)
	case 3:
		c.snapshot = afterSnapshot - 1
		return l.setSnapshot(raft.SnapshotMeta{Index: c.snapshot}, false)
	case 4:
		upTo := c.snapshot - min(c.snapshot, random.Uint64N(5))
		c.remove(0, upTo)
		return l.dropUpTo(upTo)
	case 5:
		c.snapshot = afterSnapshot + random.Uint64N(2)
		c.remove(0, c.snapshot)
		return l.setSnapshot(raft.SnapshotMeta{Index: c.snapshot}, true)
	}
	var entries []*raft.Log
	for i := range 1 + random.Uint64N(entriesPerMessage) {
		entries = append(entries, randomEntry(random, last+1+i))
	}
	c.entries = slices.Concat(c.entries, entries)
	return l.StoreLogs(entries)
}

// beforeWrites calls hook before each operation that changes a disk, and fails that if it does.
func beforeWrites(fs vfs.FS, hook func(errorfs.Op) error) vfs.FS {
	return errorfs.Wrap(fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpFileClose {
			return hook(op)
		}
		return nil
	}))
}

func cutPower(fs *vfs.MemFS, random *rand.Rand) *vfs.MemFS {
	return fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * random.IntN(3), RNG: random})
}

// One time in four the process ends at a failed sync instead, and the power stays on.
func TestPowerCutLeavesEachChangeWholeOrUnmade(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 0))
	config, fs := Config{DataDir: t.TempDir(), LogSize: 32 << 10}, vfs.NewCrashableMem()
	open, cache := createLogs, new(disktest.PageCache)
	var before, after content
	for cut := range 500 {
		var survivor *vfs.MemFS
		writesLeft := 1 + random.IntN(150) // some cuts come during the start
		if cut == 0 {
			writesLeft = 100
		}
		failsSync := cut%4 == 1
		nextCache := new(disktest.PageCache)
		config.LogFS = cache.Over(beforeWrites(fs, func(op errorfs.Op) (err error) {
			writesLeft--
			_, isSegment := wal.ParseName(filepath.Base(op.Path))
			switch {
			case writesLeft > 0 || survivor != nil:
			case !failsSync:
				survivor = cutPower(fs, random)
			case isSegment && op.Kind == errorfs.OpFileSyncData:
				survivor, nextCache, err = disktest.FailSync(fs, op.Path, random)
			}
			return err
		}))
		l, err := open(groupWith(t, config, memberVersion))
		must(t, err)
		if got := readContent(t, l); got.equal(before) {
			after = before
		} else if !got.equal(after) {
			t.Fatalf("after cut %d the log has %v; want %v, or %v", cut, got, before, after)
		}
		for survivor == nil {
			before = after
			must(t, after.change(random, l))
			if got := readContent(t, l); !got.equal(after) {
				t.Fatalf("the log has %v, want %v", got, after)
			}
		}
		must(t, l.close())
		open, fs, cache = openLogs, survivor, nextCache
	}
}

func TestStartTellsATornEndFromDamage(t *testing.T) {
	t.Parallel()
	const entries = 20
	whole := loneGroup(t)
	l, err := createLogs(whole)
	must(t, err)
	for i := range uint64(entries) {
		must(t, l.StoreLog(&raft.Log{Index: 1 + i, Data: bytes.Repeat([]byte("v"), 1000)}))
	}
	must(t, l.dropUpTo(5))
	first, end := l.state.Load().FirstSegment, l.log.End()
	must(t, l.close())
	openAfter := func(name string, harm func(path string) error) (*logStore, string, error) {
		g := loneGroup(t)
		path := filepath.Join(g.config.DataDir, disk.RaftDir, name)
		must(t, errors.Join(os.CopyFS(g.config.DataDir, os.DirFS(whole.config.DataDir)), harm(path)))
		l, err := openLogs(g)
		return l, path, err
	}
	flip := func(path string) error {
		data, err := os.ReadFile(path)
		if err == nil {
			data[min(100, len(data)/2)] ^= 1
		}
		return errors.Join(err, os.WriteFile(path, data, 0o600))
	}
	for _, name := range []string{stateFile, wal.Name(first), wal.Name(first + 1), wal.Name(end.Segment)} {
		for fault, harm := range map[string]func(string) error{"missing": os.Remove, "damaged": flip} {
			if _, path, err := openAfter(name, harm); err == nil || !strings.Contains(err.Error(), path) {
				t.Errorf("with %s %s, the start gave %v", name, fault, err)
			}
		}
	}
	l, _, err = openAfter(wal.Name(end.Segment), func(path string) error { return os.Truncate(path, end.Offset-1) })
	must(t, err)
	if got := readContent(t, l); got.last() != entries-1 || len(got.entries) != entries-1-5 {
		t.Errorf("with a torn end the log has %v", got)
	}
	must(t, l.close())
}

func TestLogWaitsForRoomAndStopsAtOtherFailures(t *testing.T) {
	t.Parallel()
	var fault atomic.Pointer[syscall.Errno]
	g := groupWith(t, Config{DataDir: t.TempDir(), LogFS: errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if err := fault.Load(); err != nil && (op.Kind == errorfs.OpCreate || op.Kind == errorfs.OpFileWriteAt) {
			return *err
		}
		return nil
	}))}, memberVersion)
	l, err := createLogs(g)
	must(t, err)
	fault.Store(new(syscall.ENOSPC))
	done := make(chan error)
	go func() { done <- l.StoreLog(&raft.Log{Index: 1}) }()
	go func() { done <- l.SetUint64([]byte("term"), 1) }()
	for !l.guard.RecentlyFull() {
		time.Sleep(time.Millisecond)
	}
	fault.Store(nil)
	must(t, errors.Join(<-done, <-done, g.Err()))

	fault.Store(new(syscall.EIO))
	if err := l.StoreLog(&raft.Log{Index: 2}); !errors.Is(err, syscall.EIO) || !errors.Is(g.Err(), syscall.EIO) || readContent(t, l).last() != 1 {
		t.Errorf("the write gave %v, and the site %v", err, g.Err())
	}
}
