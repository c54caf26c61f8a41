package consensus

import (
	"context"
	"errors"
	"math"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

func loneGroup(t *testing.T) *Group {
	return groupWith(t, Config{DataDir: t.TempDir(), LogFS: vfs.Default}, memberVersion)
}

func groupWith(t *testing.T, config Config, version int) *Group {
	config.Logger = hclog.NewNullLogger()
	g := &Group{config: config, machine: &machine{Machine: idle{}}}
	g.health, g.fail = context.WithCancelCause(t.Context())
	g.identity.Store(&identity{Version: version, Site: "site", Group: "group"})
	return g
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTrimKeepsWhatAFollowerNeedsWithinBounds(t *testing.T) {
	t.Parallel()
	g := loneGroup(t)
	l, err := createLogs(g)
	if err != nil {
		t.Fatal(err)
	}
	const entrySize = 100
	var entries []*raft.Log
	for i := range uint64(100) {
		entries = append(entries, &raft.Log{Index: 1 + i, Data: make([]byte, entrySize-entryHeader)})
	}
	if err := errors.Join(l.StoreLogs(entries[:60]), l.close()); err != nil {
		t.Fatal(err)
	}
	if l, err = openLogs(g); err != nil {
		t.Fatal(err)
	}
	err = l.StoreLogs(entries[60:])
	for slowest, want := range map[uint64]uint64{math.MaxUint64: 97, 98: 97, 97: 96, 80: 79, 10: 100 - 3*maxLogFactor, 0: 100 - 3*maxLogFactor} {
		if got := l.lastUnneeded(3*entrySize, slowest); got != want {
			t.Errorf("with a follower at %d, entries up to %d go, want %d", slowest, got, want)
		}
	}
	err = errors.Join(err, l.dropUpTo(79), l.dropUpTo(0))
	if first, _ := l.FirstIndex(); first != 80 || l.index.beyond(30*entrySize) != 0 {
		t.Errorf("after a trim the log begins at %d", first)
	}
	if err := errors.Join(err, l.close()); err != nil {
		t.Error(err)
	}
}

// meteredDisk counts the bytes that are written to it, and the syncs.
type meteredDisk struct {
	vfs.FS
	written, syncs int
}

type meteredFile struct {
	vfs.File
	disk *meteredDisk
}

func (d *meteredDisk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := d.FS.Create(name, category)
	return meteredFile{f, d}, err
}

func (d *meteredDisk) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	f, err := d.FS.OpenReadWrite(name, category, options...)
	return meteredFile{f, d}, err
}

func (f meteredFile) Write(p []byte) (int, error) {
	f.disk.written += len(p)
	return f.File.Write(p)
}

func (f meteredFile) WriteAt(p []byte, offset int64) (int, error) {
	f.disk.written += len(p)
	return f.File.WriteAt(p, offset)
}

func (f meteredFile) SyncData() error {
	f.disk.syncs++
	return f.File.SyncData()
}

func TestEntriesAreNotRewritten(t *testing.T) {
	t.Parallel()
	const entries, size, kept = 300, 256 << 10, 64
	fs := &meteredDisk{FS: vfs.NewMem()}
	l, err := createLogs(groupWith(t, Config{DataDir: t.TempDir(), LogFS: fs, LogSize: kept * size}, memberVersion))
	must(t, err)
	for i := uint64(1); i <= entries; i++ {
		must(t, l.StoreLog(&raft.Log{Index: i, Data: make([]byte, size)}))
		if i%16 == 0 && i > kept {
			must(t, errors.Join(l.setSnapshot(raft.SnapshotMeta{Index: i}, false), l.dropUpTo(i-kept)))
		}
	}
	if fs.written > entries*size*101/100 || l.log.Size() > 2*kept*size {
		t.Errorf("%d bytes were written, for %d in entries, and %d are left", fs.written, entries*size, l.log.Size())
	}
	must(t, l.close())
}

func TestSmallEntriesTakeOneSyncABatchAndLittleMemory(t *testing.T) {
	t.Parallel()
	const batches = 10_000
	fs := &meteredDisk{FS: vfs.NewMem()}
	l, err := createLogs(groupWith(t, Config{DataDir: t.TempDir(), LogFS: fs, LogSize: 64 << 20}, memberVersion))
	must(t, err)
	fs.syncs = 0
	for i := uint64(1); i < 2*batches; i += 2 {
		must(t, l.StoreLogs([]*raft.Log{{Index: i, Term: i}, {Index: i + 1, Term: i + 1}}))
	}
	// One more gives the segment its length.
	if fs.syncs != batches+1 || len(l.index.points) > batches/100 {
		t.Errorf("%d batches took %d syncs, and %d points in the index", batches, fs.syncs, len(l.index.points))
	}
	for i := uint64(1); i <= 2*batches; i++ {
		var entry raft.Log
		if err := l.GetLog(i, &entry); err != nil || entry.Term != i {
			t.Fatalf("entry %d is %+v (%v)", i, entry, err)
		}
	}
	must(t, l.close())
}

// idle is a Machine that is given no entries.
type idle struct{ Machine }

func (idle) Index() uint64 { return 0 }

// overtaken is a future that Raft never answers, until the test ends.
type overtaken struct{ ended <-chan struct{} }

func (f overtaken) Error() error {
	<-f.ended
	return nil
}

func TestShutdownEndsTheWaitForRaft(t *testing.T) {
	t.Parallel()
	ctx, stop := context.WithCancel(t.Context())
	stop()
	if err := (&run{ctx: ctx}).await(overtaken{t.Context().Done()}); !errors.Is(err, raft.ErrRaftShutdown) {
		t.Errorf("got %v", err)
	}
}

func TestReceivedSnapshotReplacesOnlyTheEntriesThatItCovers(t *testing.T) {
	t.Parallel()
	l, err := createLogs(loneGroup(t))
	if err != nil {
		t.Fatal(err)
	}
	err = errors.Join(l.cached.StoreLogs([]*raft.Log{{Index: 4}, {Index: 5}, {Index: 6}}), l.setSnapshot(raft.SnapshotMeta{Index: 5}, true))
	if covered, later := l.cached.GetLog(5, new(raft.Log)), l.cached.GetLog(6, new(raft.Log)); covered == nil || later != nil || l.cached.IsMonotonic() {
		t.Errorf("the entry that it covers gives %v, and the next %v", covered, later)
	}
	if err := errors.Join(err, l.close()); err != nil {
		t.Error(err)
	}
}

func TestRequestFromWithinTheSnapshotIsAccepted(t *testing.T) {
	t.Parallel()
	for snapshot, want := range map[uint64][2]uint64{4: {5, 2}, 5: {0, 2}, 6: {0, 1}, 9: {0, 0}} {
		r := raft.AppendEntriesRequest{PrevLogEntry: 5, Entries: []*raft.Log{{Index: 6}, {Index: 7}}, LeaderCommitIndex: 20}
		skipSnapshotEntries(&r, snapshot)
		if [2]uint64{r.PrevLogEntry, uint64(len(r.Entries))} != want || r.LeaderCommitIndex != 7 {
			t.Errorf("with a snapshot at %d the request is %+v", snapshot, r)
		}
	}
}
