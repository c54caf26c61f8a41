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

func TestTrimKeepsWhatAFollowerNeedsWithinBounds(t *testing.T) {
	g := &Group{config: Config{DataDir: t.TempDir(), LogFS: vfs.Default, Logger: hclog.NewNullLogger()}, machine: &machine{Machine: idle{}}, health: t.Context()}
	l, err := openLogs(g, true)
	if err != nil {
		t.Fatal(err)
	}
	const entrySize = 100
	var entries []*raft.Log
	for i := range uint64(100) {
		entries = append(entries, &raft.Log{Index: 1 + i, Data: make([]byte, entrySize-len(entryKey(0))-entryHeader)})
	}
	err = l.StoreLogs(entries)
	for slowest, want := range map[uint64]uint64{math.MaxUint64: 98, 99: 98, 98: 97, 80: 79, 10: 100 - 2*maxLogFactor, 0: 100 - 2*maxLogFactor} {
		if got, err := l.lastUnneeded(2*entrySize, slowest); got != want || err != nil {
			t.Errorf("with a follower at %d, entries up to %d go (%v), want %d", slowest, got, err, want)
		}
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
