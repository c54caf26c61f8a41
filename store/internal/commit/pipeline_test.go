package commit

import (
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// countingLog takes no batches by itself.
type countingLog struct {
	Log
	pending int
}

func (l *countingLog) Pending() { l.pending++ }

func newPipeline(t *testing.T) (*Pipeline, *countingLog) {
	fs, log := vfs.NewMem(), new(countingLog)
	db, err := pebble.Open("", &pebble.Options{FS: fs})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() }) // nothing was written to it
	p := NewPipeline(db, disk.NewFailure(), 100, nil)
	p.Log = log
	return p, log
}

func effect(size int) func(*pebble.Batch) error {
	return func(b *pebble.Batch) error { return b.Set([]byte("k"), make([]byte, size), nil) }
}

func TestEffectsShareTheOpenBatchUntilItIsSealed(t *testing.T) {
	p, log := newPipeline(t)
	first, _ := p.Add(effect(1))
	second, _ := p.AddIfRoom(effect(100))
	if _, err := p.AddIfRoom(effect(1)); !errors.Is(err, ErrFull) || first != 1 || second != 1 || log.pending != 1 {
		t.Fatalf("commits %d and %d, %d calls of Pending, and then %v", first, second, log.pending, err)
	}
	if batch, number, _ := p.Seal(); batch.Count() != 2 || number != 1 || p.Newest() != 1 {
		t.Errorf("batch %d has %d effects", number, batch.Count())
	}
	if batch, _, err := p.Seal(); batch != nil || err != nil {
		t.Errorf("sealed an empty batch (%v)", err)
	}
	if third, err := p.AddIfRoom(effect(1)); third != 2 || err != nil || log.pending != 2 {
		t.Errorf("the next effect has commit %d (%v)", third, err)
	}
}

func TestSuspendDropsTheOpenBatch(t *testing.T) {
	p, _ := newPipeline(t)
	refusal := errors.New("not now")
	_, _ = p.Add(effect(100))
	p.Suspend(refusal)
	if _, err := p.Add(effect(1)); !errors.Is(err, refusal) || p.Newest() != 0 {
		t.Errorf("got %v, and the newest commit is %d", err, p.Newest())
	}
	p.MarkApplied(40, 0)
	p.Resume()
	_, _ = p.AddIfRoom(effect(1))
	if batch, number, _ := p.Seal(); batch.Count() != 1 || number != 41 {
		t.Errorf("batch %d has %d effects", number, batch.Count())
	}
}

func TestHalfWrittenBatchIsNeverSealed(t *testing.T) {
	p, _ := newPipeline(t)
	cause := errors.New("out of memory")
	_, _ = p.Add(func(b *pebble.Batch) error { return errors.Join(effect(1)(b), cause) })
	if batch, _, err := p.Seal(); batch != nil || !errors.Is(err, cause) {
		t.Errorf("got %v", err)
	}
}
