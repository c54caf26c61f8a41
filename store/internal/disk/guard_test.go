package disk

import (
	"errors"
	"syscall"
	"testing"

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
		if err != nil || !g.KeepBallast(3*firstPiece) || pieces() != 2 {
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
	if !g.KeepBallast(7 * firstPiece) {
		t.Fatal("there is no room")
	}
	if first := new(syscall.Stat_t); syscall.Stat(dir+"/ballast/000", first) == nil && first.Blocks == 0 {
		t.Skip("this file system reserves no blocks")
	}
	g.SpendBallast()
	for _, left := range []int64{g.Ballast(), open().Ballast()} {
		if left < 6*firstPiece || left >= 7*firstPiece {
			t.Errorf("%d bytes are left", left)
		}
	}
}

func TestFirstFailureIsKept(t *testing.T) {
	g := NewGuard(vfs.NewMem(), ".", "ballast", func() {})
	for _, cause := range []error{syscall.EIO, syscall.EFBIG} {
		if err := g.Fail(cause); !errors.Is(err, syscall.EIO) {
			t.Errorf("got %v", err)
		}
	}
	select {
	case <-g.Failed():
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
