package replica

import (
	"encoding/binary"
	"errors"
	"math"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/clock"
	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tier"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// idleStore has nothing to do about what a Replica tells it.
type idleStore struct {
	Leader
	Follower
}

func (idleStore) Resign()    {}
func (idleStore) Installed() {}

// newMachine belongs to a Replica that is never started, so the test plays Raft.
func newMachine(t *testing.T) machine {
	m, stop := openMachine(t, t.TempDir())
	t.Cleanup(func() { must(t, stop()) })
	return m
}

func openMachine(t *testing.T, path string) (_ machine, stop func() error) {
	log := hclog.NewNullLogger()
	dir, err := datadir.Open(path, datadir.Config{
		FS: vfs.Default, Budget: index.Budget{Memory: 8 << 20, Cache: 2 << 20, Room: math.MaxInt64}, Logger: log, OnChange: func() {}, Now: clock.Now,
		SegmentSize: 64 << 10,
	})
	must(t, err)
	hot, err := tier.New(1 << 20)
	must(t, err)
	r, err := Open(Store{Dir: dir, Pipeline: commit.NewPipeline(dir.DB, dir.Failure, 1<<20, nil), Tier: hot, Leader: idleStore{}, Follower: idleStore{}},
		consensus.Config{DataDir: dir.Path, Found: true, Logger: log})
	must(t, err)
	return machine{r}, func() error { return errors.Join(dir.Close(), hot.Close()) }
}

func setEntry(t *testing.T, c uint64, value string) []byte {
	var b pebble.Batch
	must(t, index.Put(&b, []byte("k"), new(record.Item).AppendHeader(nil), []byte(value)))
	return append(binary.BigEndian.AppendUint64([]byte{batchEntry}, c), b.Repr()...)
}

func TestOnlyTheNextBatchOfTheEpochIsApplied(t *testing.T) {
	m := newMachine(t)
	const first, second = epochSize, 2 * epochSize
	for _, step := range []struct {
		name  string
		index uint64
		entry []byte
		want  uint64
	}{
		{"an epoch", 1, []byte("\x01one"), first},
		{"its first batch", 2, setEntry(t, first+1, "made"), first + 1},
		{"an index seen before", 2, setEntry(t, first+2, "repeated"), 0},
		{"a gap", 3, setEntry(t, first+3, "early"), 0},
		{"another epoch", 4, []byte("\x01two"), second},
		{"the deposed leader's next batch", 5, setEntry(t, first+2, "lost"), 0},
	} {
		if got := m.Apply(step.index, step.entry); got != step.want {
			t.Errorf("%s gave commit %d, want %d", step.name, got, step.want)
		}
	}
	var it record.Item
	if _, err := index.Get(m.store.Dir.DB, []byte("k"), &it, false); string(it.Value) != "made" {
		t.Errorf("the key holds %q (%v)", it.Value, err)
	}
	if made, lost := m.Replica.Sync(first+1), m.Replica.Sync(first+2); made != nil || !errors.Is(lost, ErrUnconfirmed) {
		t.Errorf("the batch that was made gives %v, and the lost one %v", made, lost)
	}
	if p, err := readPosition(m.store.Dir.DB); p != (position{4, second, "two"}) {
		t.Errorf("the stored position is %+v (%v)", p, err)
	}
}

func TestUnknownEntryStopsTheSite(t *testing.T) {
	m := newMachine(t)
	if m.Apply(1, []byte("\x7f from a later release")); m.Group.Err() == nil || m.Index() != 0 {
		t.Errorf("the site went on to index %d", m.Index())
	}
}

// A restarted leader does so, and its hot tier is not the one that took the writes.
func TestSiteThatAppliesItsOwnEarlierBatchTellsItsHotTier(t *testing.T) {
	m := newMachine(t)
	m.Apply(1, append([]byte{beginEntry}, m.Group.ID()...))
	made := m.Apply(2, setEntry(t, epochSize+1, "v"))
	if last := m.store.Tier.LastWrite(m.store.Tier.Locate([]byte("k"))); last != made {
		t.Errorf("the key's last write is %d, want %d", last, made)
	}
}
