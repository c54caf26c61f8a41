package faults_test

import (
	"fmt"
	"io/fs"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

func TestReadErrorIsNeverAMiss(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.Set("k", "1")
	r.Set("l", strings.Repeat("v", 64<<10)) // keeps k out of the block that Open reads
	r.Restart()
	var logs logBuffer
	ask := r.serve(hclog.New(&hclog.LoggerOptions{Output: &logs}))
	var table atomic.Value
	r.SetHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt {
			if storetest.CalledBy("protocol.") { // and not by Pebble's own work
				table.Store(op.Path)
			}
			return &fs.PathError{Op: "read", Path: op.Path, Err: syscall.EIO}
		}
		return nil
	})
	for _, request := range []string{
		"get k", "gat 0 k", "mg k N5", "me k", "add k 0 0 1\r\n9", "cas k 0 0 1 1\r\n9", "append k 0 0 1\r\n9", "incr k 1", "ma k N0",
		"delete k", "touch k 1", "rget 1 1 0 a", "rincr 1 1 0 1 a", "rdelete 1 1 0 a", "stats cachedump 1 0",
	} {
		if reply := ask(request); !strings.HasPrefix(reply, "SERVER_ERROR") {
			t.Errorf("%q was answered with %q", request, reply)
		}
	}
	if !strings.Contains(logs.String(), fmt.Sprint(table.Load())) {
		t.Errorf("the log does not name %s: %s", table.Load(), &logs)
	}
	r.SetHook(nil)
	r.Expect("k", "1")
}

func TestNoFileDescriptorsIsOnlyADelay(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	var refusals atomic.Int32
	r.SetHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate && refusals.Add(1)%3 != 0 {
			return syscall.EMFILE
		}
		return nil
	})
	r.Set("k", "v")
	must(t, r.FlushMemtable())
	must(t, r.Wait(r.Set("k", "w")))
	r.PowerCut()
	r.Expect("k", "w")
}

func TestFailedOpenDoesNotWaitForRoomForEver(t *testing.T) {
	t.Parallel()
	var full atomic.Bool
	disk := errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if full.CompareAndSwap(false, op.Kind == errorfs.OpRename && strings.Contains(op.Path, "FORMAT")) || op.Kind != errorfs.OpCreate {
			return nil
		}
		return syscall.ENOSPC
	}))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	options := store.Options{Memory: store.MinMemory}
	testhook.Of(&options).FS = disk
	_, err = store.OpenMember(t.Context(), t.TempDir(), options, store.GroupOptions{Address: l.Addr().String(), Listener: l, Jobs: rangeops.Runner{}})
	if err == nil || !strings.Contains(err.Error(), "in no group yet") || !full.Load() {
		t.Errorf("got %v", err)
	}
}

func TestWritesAreRefusedBeforeTheDiskIsFull(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.Set("a", "1")
	r.Set("b", "1")
	setFree := func(free uint64) {
		r.Disk.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: free, TotalBytes: 1 << 40})
		r.Usage()
	}
	setFree(1 << 20)
	_, writeErr := r.Write(&store.Change{Op: store.OpIncr, Key: []byte("a")}, new(store.Item))
	_, stepErr := r.Step(func(s store.Step) error { return s.Put([]byte("a"), new(store.Item)) })
	for _, err := range []error{writeErr, stepErr} {
		if err == nil || !strings.Contains(err.Error(), "the disk is full") {
			t.Errorf("got %v", err)
		}
	}
	r.Restart()
	r.Expect("a", "1")
	r.Apply(store.Change{Op: store.OpDelete, Key: []byte("a")})
	_, err := r.Step(func(s store.Step) error { return s.Delete([]byte("b")) })
	must(t, err)
	setFree(1 << 30)
	r.Set("c", "1")
}

func TestWriteThatMeetsAFullDiskWaitsForRoom(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	must(t, r.Wait(r.Set("first", "v")))
	var refusals atomic.Int32
	r.SetHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWriteAt && refusals.Add(1) <= 3 {
			return syscall.ENOSPC
		}
		return nil
	})
	must(t, r.Wait(r.Set("k", "v")))
	r.PowerCut()
	r.Expect("k", "v")
}

func TestLogThatFailsDuringRotation(t *testing.T) {
	t.Parallel()
	for _, kind := range []errorfs.OpKind{errorfs.OpCreate, errorfs.OpFileWriteAt, errorfs.OpFileSyncData} {
		r := newRig(t, store.Options{SegmentSize: 1 << 10})
		r.stopTimer()
		good := strings.Repeat("v", 1<<10)
		must(t, r.Wait(r.Set("good", good)))
		r.SetHook(func(op errorfs.Op) error {
			if op.Kind == kind && storetest.IsSegment(op.Path) {
				return syscall.EFBIG
			}
			return nil
		})
		c := r.Set("bad", "v")
		for _, err := range []error{r.FlushMemtable(), r.Wait(c)} {
			if err == nil || !strings.Contains(err.Error(), syscall.EFBIG.Error()) {
				t.Errorf("got %v", err)
			}
		}
		r.PowerCut()
		r.Expect("good", good)
	}
}
