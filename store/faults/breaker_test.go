package faults_test

import (
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/disk/disktest"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// activity is something that a power cut can interrupt.
type activity string

// A test says when it does one of these.
const (
	anything        activity = "anything"
	writing         activity = "a write"
	changingRange   activity = "a range change"
	flushingAll     activity = "a flush_all"
	crawling        activity = "a crawl"
	collecting      activity = "a collection"
	evictingSegment activity = "an eviction of a segment"
	evictingInSweep activity = "an eviction in a sweep"
	checkpointing   activity = "a checkpoint"
	closing         activity = "a clean close"
	recovering      activity = "a recovery"
)

// The store begins these by itself, so they are known by a function on the stack.
const (
	changingSegment  activity = "wal.(*Log).rotate"
	reusingSegment   activity = "wal.(*Log).reuse"
	removingSegment  activity = "wal.(*Log).Remove"
	movingHome       activity = "wal.(*Log).MoveHome"
	flushingMemtable activity = "v2.(*DB).flush"
	lengthening      activity = "wal.(*Log).lengthen"
	upgrading        activity = "datadir.(*Dir).upgrade"
)

// At these the power stays on. The sync fails, the server stops, and the next one finds the system's
// cache as that has left it. The next cut shows whether it has trusted the cache.
const (
	failingLogSync      activity = "a failing sync of the log"
	failingManifestSync activity = "a failing sync of the manifest"
)

// operations is about how many writing file operations one instance takes.
func (a activity) operations() int {
	switch a {
	case anything, recovering, checkpointing, closing, collecting, evictingSegment:
		return 50
	case flushingAll, evictingInSweep, failingManifestSync:
		return 3
	default:
		return 16
	}
}

// cutTally counts cuts by what they interrupted.
type cutTally struct {
	mu     sync.Mutex
	counts map[activity]int
}

func (c *cutTally) add(met []activity) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, a := range met {
		c.counts[a]++
	}
}

// breaker is a rig whose power can be cut just before a file operation. The store
// then goes on with a disk that no longer matters.
type breaker struct {
	*rig
	random *rand.Rand
	met    *cutTally
	doing  atomic.Value // an activity

	mu   sync.Mutex
	aim  activity
	left int // operations until the cut
	cut  *remains
}

// remains is what a cut leaves.
type remains struct {
	disk  *vfs.MemFS
	cache *disktest.PageCache // only after a failed sync
}

const simLogDir = "/fast"

// newBreaker does not open the store.
func newBreaker(t *testing.T, random *rand.Rand, met *cutTally, options store.Options) *breaker {
	b := &breaker{rig: newClosedRig(t, options), random: random, met: met}
	b.Beneath = func(fs vfs.FS) vfs.FS { return hastyFS{fs, &b.mu, random.IntN(2) == 0} }
	b.doing.Store(anything)
	b.chooseLogDir()
	return b
}

func (b *breaker) chooseLogDir() { b.Options.LogDir = []string{"", "", simLogDir}[b.random.IntN(3)] }

// arm cuts the power at one of the next operations that are part of aim. It calls atCut first.
func (b *breaker) arm(aim activity, atCut func()) {
	config := vfs.CrashCloneCfg{UnsyncedDataPercent: 25 * b.random.IntN(5), RNG: rand.New(rand.NewPCG(b.random.Uint64(), 0))}
	disk := b.Disk
	b.mu.Lock()
	defer b.mu.Unlock()
	b.aim, b.left, b.cut = aim, 1+b.random.IntN(aim.operations()), nil
	b.SetHook(func(op errorfs.Op) error {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.left == 0 || op.Kind.ReadOrWrite() != errorfs.OpIsWrite {
			return nil
		}
		now := b.activities(op)
		if b.aim != anything && !slices.Contains(now, b.aim) {
			return nil
		}
		b.left--
		if b.left > 0 {
			return nil
		}
		atCut()
		if b.aim != failingLogSync && b.aim != failingManifestSync {
			b.cut = &remains{disk: disk.CrashClone(config)}
			b.met.add(slices.DeleteFunc(now, func(a activity) bool { return a == failingLogSync || a == failingManifestSync }))
			return nil
		}
		left, cache, err := disktest.FailSync(disk, op.Path, config.RNG)
		if err != nil {
			b.T.Error(err)
		}
		b.cut = &remains{left, cache}
		b.met.add([]activity{b.aim})
		return nil
	})
}

// activities returns those that the caller's file operation is part of.
func (b *breaker) activities(op errorfs.Op) []activity {
	found := []activity{b.doing.Load().(activity)}
	if storetest.IsLogSync(op) {
		found = append(found, failingLogSync)
	} else if storetest.IsSync(op) && strings.Contains(op.Path, "MANIFEST") {
		found = append(found, failingManifestSync)
	}
	var callers [32]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers[:])])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		switch a := activity(frame.Function[strings.LastIndexByte(frame.Function, '/')+1:]); a {
		case changingSegment, reusingSegment, removingSegment, movingHome, flushingMemtable, lengthening, upgrading:
			found = append(found, a)
		default:
		}
	}
	return found
}

// giveUpAim lets the cut fall anywhere.
func (b *breaker) giveUpAim() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.aim = anything
}

func (b *breaker) disarm() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.left = 0
	b.SetHook(nil)
}

// takeCut returns the disk as the cut left it, or nil if the power is still on.
func (b *breaker) takeCut() *remains {
	b.mu.Lock()
	defer b.mu.Unlock()
	cut := b.cut
	b.cut = nil
	return cut
}

// abandonFor closes the store, which is next opened on the given disk.
func (b *breaker) abandonFor(left *remains) {
	b.disarm()
	must(b.T, b.Close())
	b.Disk, b.Cache = left.disk, left.cache
}

// hastyFS mends two things in a MemFS that can crash.
type hastyFS struct {
	vfs.FS
	cutting *sync.Mutex
	hasty   bool
}

// Remove, if hasty, is durable at once, as it may be on a real disk. A MemFS would bring
// the file back, and so hide that it was removed too early.
func (fs hastyFS) Remove(name string) error {
	if err := fs.FS.Remove(name); err != nil || !fs.hasty || !storetest.IsSegment(name) {
		return err
	}
	return disk.SyncDir(fs.FS, filepath.Dir(name))
}

// Link would deadlock with a CrashClone, because it takes that one's lock twice.
func (fs hastyFS) Link(oldname, newname string) error {
	fs.cutting.Lock()
	defer fs.cutting.Unlock()
	return fs.FS.Link(oldname, newname)
}
