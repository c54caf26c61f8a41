package consensus

import (
	"io"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// machine is a Machine as Raft's state machine. A snapshot has no content of its
// own, so the work of one is in snapshots.go.
type machine struct {
	Machine
	mu    sync.Mutex    // held while the Machine changes
	index atomic.Uint64 // its Index, for those who cannot wait for mu

	last     atomic.Pointer[entryID] // the latest entry that it was given
	progress signal
}

func (m *machine) exclusively(fn func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	defer func() { m.index.Store(m.Index()) }()
	return fn()
}

func (m *machine) Apply(entry *raft.Log) any { return m.ApplyBatch([]*raft.Log{entry})[0] }

func (m *machine) ApplyBatch(entries []*raft.Log) []any {
	m.mu.Lock()
	defer m.mu.Unlock()
	results := make([]any, len(entries))
	for i, entry := range entries {
		if entry.Type == raft.LogCommand {
			results[i] = m.Machine.Apply(entry.Index, entry.Data)
		}
	}
	m.index.Store(m.Index())
	last := entries[len(entries)-1]
	m.last.Store(&entryID{last.Term, last.Index})
	m.progress.notify()
	return results
}

func (m *machine) Snapshot() (raft.FSMSnapshot, error) { return mark{}, nil }
func (m *machine) Restore(io.ReadCloser) error         { return nil }

type mark struct{}

func (mark) Persist(raft.SnapshotSink) error { return nil }
func (mark) Release()                        {}
