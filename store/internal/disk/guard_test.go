package disk

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func TestOnlyAVitalWriteSpendsBallast(t *testing.T) {
	for category, vital := range map[vfs.DiskWriteCategory]bool{LogCategory: true, "pebble-compaction": false} {
		mem := vfs.NewMem()
		pieces := func() int {
			names, _ := mem.List("ballast")
			return len(names)
		}
		// The disk has room only once one of the two pieces has gone.
		g := NewGuard(errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind == errorfs.OpFileWriteAt && pieces() == 2 {
				return syscall.ENOSPC
			}
			return nil
		})), ".", "ballast", func() {})
		f, err := g.Create("file", category)
		if err != nil || !g.Ballast.Keep(3*firstPiece) || pieces() != 2 {
			t.Fatalf("the ballast has %d pieces (%v)", pieces(), err)
		}
		_, err = f.WriteAt([]byte("x"), 0)
		if vital && (err != nil || pieces() != 1) || !vital && (!IsFull(err) || pieces() != 2) || !g.RecentlyFull() {
			t.Errorf("%s: the write gave %v, and left %d pieces", category, err, pieces())
		}
	}
}

func TestWhatIsLeftOfTheBallastCounts(t *testing.T) {
	dir := t.TempDir()
	open := func() *Guard { return NewGuard(vfs.Default, dir, dir+"/ballast", func() {}) }
	g := open()
	if !g.Ballast.Keep(7 * firstPiece) {
		t.Fatal("there is no room")
	}
	if first := new(syscall.Stat_t); syscall.Stat(dir+"/ballast/000", first) == nil && first.Blocks == 0 {
		t.Skip("this file system reserves no blocks")
	}
	g.SpendBallast()
	for _, left := range []int64{g.Ballast.Size(), open().Ballast.Size()} {
		if left < 6*firstPiece || left >= 7*firstPiece {
			t.Errorf("%d bytes are left", left)
		}
	}
}

func TestFirstFailureIsKept(t *testing.T) {
	g := NewFailure()
	for _, cause := range []error{syscall.EIO, syscall.EFBIG} {
		g.Set(cause)
		if err := g.Err(); !errors.Is(err, syscall.EIO) {
			t.Errorf("got %v", err)
		}
	}
	select {
	case <-g.Done():
	default:
		t.Error("the failure was not announced")
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A MemFS, like ZFS, accepts a request to reserve blocks and reserves none.
func TestBallastThatReservesNothingCountsForNothing(t *testing.T) {
	g := NewGuard(vfs.NewMem(), ".", "ballast", func() {})
	if !g.Ballast.Keep(7*firstPiece) || g.Ballast.Size() != 0 {
		t.Errorf("the ballast counts for %d bytes", g.Ballast.Size())
	}
}

func TestInterruptedCallsAreRepeated(t *testing.T) {
	interrupted := map[errorfs.OpKind]int{}
	g := NewGuard(errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind != errorfs.OpFileSyncData && op.Kind != errorfs.OpFileSyncTo && op.Kind != errorfs.OpFilePreallocate {
			return nil
		}
		interrupted[op.Kind]++
		if interrupted[op.Kind]%3 == 0 {
			return nil
		}
		return syscall.EINTR
	})), "pebble", "ballast", func() {})
	must(t, g.MkdirAll("pebble", DirMode))
	for name, category := range map[string]vfs.DiskWriteCategory{"segment": LogCategory, "pebble/1.sst": compactionCategory, "checkpoint": ""} {
		f, err := g.Create(name, category)
		must(t, err)
		_, err = f.SyncTo(0)
		must(t, errors.Join(err, f.Preallocate(0, 1), f.SyncData(), f.Close()))
	}
	if len(interrupted) != 3 {
		t.Errorf("the interrupted calls were %v", interrupted)
	}
}

func TestLackOfDescriptorsIsNotBlamedOnTheDisk(t *testing.T) {
	refused := make(chan struct{}, 2)
	g := NewGuard(errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(errorfs.Op) error {
		select {
		case refused <- struct{}{}:
		default:
		}
		return syscall.EMFILE
	})), ".", "ballast", func() {})
	go func() { _, _ = g.Create("file", LogCategory) }() // it waits until the test ends
	defer g.WaitAtMost(1)
	<-refused
	<-refused
	for range StuckTicks {
		g.Tick()
	}
	if err := g.Failure.Err(); err == nil || !strings.Contains(err.Error(), "ulimit -n") {
		t.Errorf("got %v", err)
	}
}

// categoryFS notes the category of each table that is created.
type categoryFS struct {
	vfs.FS
	note func(string)
}

func (fs categoryFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if IsTable(name) {
		fs.note(string(category))
	}
	return fs.FS.Create(name, category)
}

// Pebble does not export its categories, and the order of the log and the index rests on them.
func TestPebbleTellsAFlushFromACompaction(t *testing.T) {
	var mu sync.Mutex
	var events []string
	note := func(event string) {
		mu.Lock()
		defer mu.Unlock()
		events = append(events, event)
	}
	g := NewGuard(categoryFS{vfs.NewMem(), note}, "pebble", "ballast", func() {})
	g.Flushes.After(func() error {
		note("the log is synced")
		return nil
	})
	db, err := pebble.Open("pebble", &pebble.Options{FS: g, DisableWAL: true, DisableAutomaticCompactions: true})
	must(t, err)
	for range 2 {
		must(t, db.Set([]byte("k"), nil, pebble.NoSync))
		must(t, db.Flush())
	}
	must(t, db.Compact(t.Context(), []byte("a"), []byte("z"), false))
	must(t, db.Close())
	flush := []string{"the log is synced", "pebble-memtable-flush"}
	if want := slices.Concat(flush, flush, []string{string(compactionCategory)}); !slices.Equal(events, want) {
		t.Errorf("got %q, want %q", events, want)
	}
}
