package wal

import (
	"errors"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func TestOldRecordsInAReusedFileAreHarmless(t *testing.T) {
	r := newRig(t, 300)
	r.commit(6)
	must(t, r.Remove(1))
	expectReplay(t, r.disk, 2, r.bodies[3:])
	// The old second and third records lie exactly where the next ones would.
	if r.commit(1); len(content(t, r.disk, 3)) != len(content(t, r.disk, 2)) {
		t.Fatal("the file was not reused")
	}
	expectReplay(t, r.disk, 2, r.bodies[3:])
}

func TestFileIsNotReusedWhileOthersHaveIt(t *testing.T) {
	t.Run("linked", func(t *testing.T) {
		r := newRig(t, 300)
		r.commit(6)
		must(t, r.Link("/copy", []uint64{1}, 2))
		must(t, r.Remove(1))
		r.commit(3)
		must(t, errors.Join(r.disk.RemoveAll(testDir), r.disk.Rename("/copy", testDir)))
		expectReplay(t, r.disk, 1, r.bodies[:3])
	})
	t.Run("being read", func(t *testing.T) {
		r := newRig(t, 300)
		first := r.commit(1)
		r.commit(5)
		r.setHook(func(op errorfs.Op) error {
			if op.Kind == errorfs.OpFileReadAt {
				must(t, r.Remove(1))
				r.commit(3)
			}
			return nil
		})
		must(t, r.ReadAt(make([]byte, len(first.Body)), 1, first.Offset(), Checksum(first.Body)))
		if !IsMissing(r.Check(1)) {
			t.Error("the segment was not removed")
		}
	})
}

func TestPowerCutAtEachStepOfRotationAndReuse(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	r := newRig(t, 300)
	first, synced := uint64(1), 0
	r.setHook(func(errorfs.Op) error {
		for _, percent := range []int{0, 50, 50, 100} {
			got, err := replay(r.disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: random}), first)
			if want := r.bodies[3*(first-1) : synced]; err != nil || len(got) < len(want) || !slices.Equal(got[:len(want)], want) {
				t.Fatalf("replayed %d records of %d: %v", len(got), len(want), err)
			}
		}
		return nil
	})
	for range 13 {
		r.commit(1)
		if synced++; r.End().Segment > first+1 {
			first++
			must(t, r.Remove(first-1))
		}
	}
	if first != 4 {
		t.Errorf("%d segments were removed", first-1)
	}
}

// The seal may have reached the disk, and then the next segment must stay whole.
func TestFailedRotationIsNotTriedAgain(t *testing.T) {
	r := newRig(t, 300)
	r.commit(1)
	broken := false
	r.setHook(func(op errorfs.Op) error {
		broken = broken || op.Kind == errorfs.OpFileSyncData && op.Path == segmentPath(1)
		if broken && op.Kind != errorfs.OpCreate {
			return syscall.EIO
		}
		return nil
	})
	for range 2 {
		if err := r.Rotate(); !errors.Is(err, syscall.EIO) {
			t.Errorf("got %v", err)
		}
	}
	expectReplay(t, r.disk, 1, r.bodies)
}

// On a full disk a rotation waits for room, which only a removal can give.
func TestRemovalDoesNotWaitForARotation(t *testing.T) {
	r := newRig(t, 300)
	r.commit(4)
	r.setHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate {
			return r.Remove(1)
		}
		return nil
	})
	must(t, r.Rotate())
	if files, err := r.disk.List(testDir); err != nil || len(files) != 2 {
		t.Errorf("the log has the files %q: %v", files, err)
	}
}
