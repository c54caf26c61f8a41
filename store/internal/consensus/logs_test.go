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
	config := Config{DataDir: t.TempDir(), LogFS: vfs.Default, Logger: hclog.NewNullLogger()}
	return &Group{config: config, machine: &machine{Machine: idle{}}, health: t.Context()}
}

func TestTrimKeepsWhatAFollowerNeedsWithinBounds(t *testing.T) {
	g := loneGroup(t)
	l, err := openLogs(g, true)
	if err != nil {
		t.Fatal(err)
	}
	const entrySize = 100
	var entries []*raft.Log
	for i := range uint64(100) {
		entries = append(entries, &raft.Log{Index: 1 + i, Data: make([]byte, entrySize-len(entryKey(0))-entryHeader)})
	}
	if err := errors.Join(l.StoreLogs(entries[:60]), l.close()); err != nil {
		t.Fatal(err)
	}
	if l, err = openLogs(g, false); err != nil {
		t.Fatal(err)
	}
	err = l.StoreLogs(entries[60:])
	for slowest, want := range map[uint64]uint64{math.MaxUint64: 97, 98: 97, 97: 96, 80: 79, 10: 100 - 3*maxLogFactor, 0: 100 - 3*maxLogFactor} {
		if got := l.ruler.lastUnneeded(3*entrySize, slowest); got != want {
			t.Errorf("with a follower at %d, entries up to %d go, want %d", slowest, got, want)
		}
	}
	err = errors.Join(err, l.dropUpTo(79), l.dropUpTo(0))
	if first, _ := l.FirstIndex(); first != 80 || l.ruler.beyond(30*entrySize) != 0 {
		t.Errorf("after a trim the log begins at %d", first)
	}
	if err := errors.Join(err, l.close()); err != nil {
		t.Error(err)
	}
}

func TestEntriesAreNotRewritten(t *testing.T) {
	l, err := openLogs(loneGroup(t), true)
	if err != nil {
		t.Fatal(err)
	}
	const entries, size = 300, 256 << 10
	for i := uint64(1); i <= entries && err == nil; i++ {
		if err = l.StoreLog(&raft.Log{Index: i, Data: make([]byte, size)}); i%16 == 0 && i > 64 {
			err = errors.Join(err, l.setSnapshot(raft.SnapshotMeta{Index: i}, false), l.dropUpTo(i-64))
		}
	}
	if rewritten := new(l.db.Metrics().Total()).TableBytesCompacted; rewritten > entries*size/10 {
		t.Errorf("compactions wrote %d bytes, for %d in entries", rewritten, entries*size)
	}
	if err := errors.Join(err, l.close()); err != nil {
		t.Error(err)
	}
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
	ctx, stop := context.WithCancel(t.Context())
	stop()
	if err := (&run{ctx: ctx}).await(overtaken{t.Context().Done()}); !errors.Is(err, raft.ErrRaftShutdown) {
		t.Errorf("got %v", err)
	}
}

func TestReceivedSnapshotReplacesOnlyTheEntriesThatItCovers(t *testing.T) {
	l, err := openLogs(loneGroup(t), true)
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
	for settled, want := range map[uint64][2]uint64{4: {5, 2}, 5: {0, 2}, 6: {0, 1}, 9: {0, 0}} {
		r := raft.AppendEntriesRequest{PrevLogEntry: 5, Entries: []*raft.Log{{Index: 6}, {Index: 7}}, LeaderCommitIndex: 20}
		if passOverSettled(&r, settled); [2]uint64{r.PrevLogEntry, uint64(len(r.Entries))} != want || r.LeaderCommitIndex != 7 {
			t.Errorf("with a snapshot at %d the request is %+v", settled, r)
		}
	}
}
