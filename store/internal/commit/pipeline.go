// Package commit is the commit pipeline, which gathers writes into batches so that
// many share one fsync.
//
// Every effect joins the one open batch, whose number is the effect's commit. A
// batch then passes two stages:
//
//	applied: Pebble has it, so reads and scans of Pebble see it
//	durable: no crash can take it back
//
// Batches pass each stage whole and in order, so what survives a crash is a prefix
// of the effects. The stages are separate because a scan or a cold read needs only
// the first. What such a read sees may not be durable, so it returns a commit like
// any write.
//
// The [Pipeline] owns the open batch and the numbers. A [Log] takes batches from it
// and carries them through the stages. [Local] is the log on this machine's disk,
// and package replica has the other.
//
// A failure is final: nothing becomes durable after it.
package commit

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Log carries a Pipeline's batches through their stages. It takes each with
// Pipeline.Seal, and reports it with Pipeline.MarkApplied.
type Log interface {
	// Pending says that the open batch has got its first effect. It is called
	// under the Pipeline's lock, and must not block.
	Pending()

	// Apply returns once Pebble shows commit c.
	Apply(c uint64) error

	// ApplyIfLocal is Apply if that needs only this machine. Otherwise the commit comes in its own time.
	ApplyIfLocal(c uint64) error

	// CarriesAmendments reports whether a batch may have an index.Amend in place of a whole item.
	CarriesAmendments() bool

	// Sync returns once commit c is durable.
	Sync(c uint64) error

	// Wait returns once a client may be told of what rests on commit c.
	Wait(c uint64) error

	// Close makes every commit durable. All writers have stopped.
	Close() error
}

// Pipeline is the open batch, in front of a Log.
type Pipeline struct {
	Log // set before any other use

	Stats Stats

	db        *pebble.DB
	failure   *disk.Failure
	onSync    func(time.Duration, int)
	batchSize int

	newest  atomic.Uint64 // the latest batch that has had an effect
	applied atomic.Uint64
	full    atomic.Bool
	written atomic.Uint64

	mu      sync.Mutex
	open    *pebble.Batch
	number  uint64 // of the open batch
	refusal error  // set while suspended
}

// Stats counts a Pipeline's work. Its owner may zero them.
type Stats struct {
	Batches, Effects, Syncs, SyncMicros atomic.Uint64
}

// NewPipeline returns a Pipeline whose open batch is full at batchSize bytes.
// onSync may be nil.
func NewPipeline(db *pebble.DB, failure *disk.Failure, batchSize int, onSync func(took time.Duration, effects int)) *Pipeline {
	return &Pipeline{db: db, failure: failure, onSync: onSync, batchSize: batchSize, open: newBatch(db), number: 1}
}

// newBatch reuses the buffer of a full batch that ends in a large value, which Pebble would not.
func newBatch(db *pebble.DB) *pebble.Batch {
	return db.NewBatch(pebble.WithMaxRetainedSizeBytes(2 << 20))
}

// Add puts the effects that write makes into the open batch.
func (p *Pipeline) Add(write func(*pebble.Batch) error) (uint64, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.addLocked(write)
}

// AddBatch is Add for effects that have a batch of their own, which it closes. They are not copied if
// the open batch is empty.
func (p *Pipeline) AddBatch(effects *pebble.Batch) (uint64, error) {
	c, err := p.Add(func(open *pebble.Batch) error {
		if !open.Empty() {
			return open.Apply(effects, nil)
		}
		p.open, effects = effects, open
		return nil
	})
	return c, errors.Join(err, effects.Close())
}

// ErrFull asks a writer to call MakeRoom and try again.
var ErrFull = errors.New("the open batch is full")

// AddIfRoom is Add for writers that run side by side. Many of them may have
// passed MakeRoom together, each with a large value.
func (p *Pipeline) AddIfRoom(write func(*pebble.Batch) error) (uint64, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.full.Load() {
		return 0, ErrFull
	}
	return p.addLocked(write)
}

func (p *Pipeline) addLocked(write func(*pebble.Batch) error) (uint64, error) {
	if err := p.Err(); err != nil {
		return 0, err
	}
	if p.refusal != nil {
		return 0, p.refusal
	}
	first := p.open.Empty()
	if err := write(p.open); err != nil {
		return 0, p.Fail(err) // the batch may hold half of the effects
	}
	if p.open.Len() >= p.batchSize {
		p.full.Store(true)
	}
	if first {
		p.newest.Store(p.number)
		p.Pending()
	}
	return p.number, nil
}

// MakeRoom bounds the open batch. A flood of writes that nobody waits for is
// so slowed to the pace at which the Log takes them.
func (p *Pipeline) MakeRoom() error {
	if !p.full.Load() {
		return nil
	}
	_, err := p.ApplyAll()
	return err
}

// OpenBatch returns the size of the open batch, and the size at which it is full.
func (p *Pipeline) OpenBatch() (size, limit int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.open.Len(), p.batchSize
}

// Newest returns the commit of the latest effect.
func (p *Pipeline) Newest() uint64 { return max(p.newest.Load(), p.applied.Load()) }

// Applied returns the latest commit that Pebble shows.
func (p *Pipeline) Applied() uint64 { return p.applied.Load() }

// Written counts the effects that have been applied.
func (p *Pipeline) Written() uint64 { return p.written.Load() }

// ApplyAll makes every effect so far visible in Pebble, and returns the newest.
func (p *Pipeline) ApplyAll() (uint64, error) {
	c := p.Newest()
	return c, p.Apply(c)
}

// Seal hands the open batch to the Log, which must close it, and opens the next.
// The batch is nil if it has no effects.
func (p *Pipeline) Seal() (batch *pebble.Batch, number uint64, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.refusal != nil || p.open.Empty() {
		return nil, 0, p.refusal
	}
	if err := p.Err(); err != nil {
		return nil, 0, err
	}
	batch, number = p.open, p.number
	p.open, p.number = newBatch(p.db), number+1
	p.full.Store(false)
	return batch, number, nil
}

// MarkApplied is how the Log says that Pebble shows commit c, which had so many effects.
func (p *Pipeline) MarkApplied(c uint64, effects uint32) {
	if effects > 0 {
		p.Stats.Batches.Add(1)
		p.Stats.Effects.Add(uint64(effects))
		p.written.Add(uint64(effects))
	}
	p.applied.Store(c)
}

// CountSync is how the Log says that it has made so many effects durable.
func (p *Pipeline) CountSync(took time.Duration, effects int) {
	p.Stats.Syncs.Add(1)
	p.Stats.SyncMicros.Add(uint64(took.Microseconds()))
	if p.onSync != nil {
		p.onSync(took, effects)
	}
}

// Suspend drops the open batch, and has writes fail with refusal until Resume.
func (p *Pipeline) Suspend(refusal error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.refusal = refusal
	p.open.Reset()
	p.full.Store(false)
	p.newest.Store(0)
}

// Resume takes writes again. Their batches follow the latest that was applied.
func (p *Pipeline) Resume() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.refusal, p.number = nil, p.Applied()+1
}

// Suspended reports whether Suspend is in force.
func (p *Pipeline) Suspended() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.refusal != nil
}

// Fail records the first failure, and returns it as Err does.
func (p *Pipeline) Fail(cause error) error {
	p.failure.Set(cause)
	return p.Err()
}

// Err returns why nothing more can be written, or nil.
func (p *Pipeline) Err() error {
	if err := p.failure.Err(); err != nil {
		return fmt.Errorf("write to disk failed: %w", err)
	}
	return nil
}
