package compaction

import (
	"context"
	"errors"
	"time"

	"github.com/cairn-kv/cairn/store"
)

const (
	// A paced pass rests pieceRest times as long as it works.
	pieceRest = 3

	// A slice is compacted as one. It has up to this much live data, or under a
	// cap up to 1/slicesPerCap of that. Pebble widens the compaction to whole tables
	// at both ends, by up to a sixth of the cap, and all of its output must fit in the
	// quarter by which the directory may pass the cap.
	maxSlice     = 128 << 20
	slicesPerCap = 20

	// A slice with less dead data than this is not worth a compaction.
	minDead = 64 << 10
)

// pass is one sweep, with the compactions that it calls for.
type pass struct {
	db    *store.DB
	paced bool

	// deadPercent is how much of a slice must be dead for it to be compacted. At
	// 0 every slice is.
	deadPercent int64

	// flushed says that a flush may have left dead data, which a scan skips and
	// so does not count.
	flushed bool

	scanned   time.Duration
	compacted bool
	damage    error // the first that kept a slice from being compacted
}

func sliceLimit(db *store.DB, perCap int64) int64 {
	if maxDisk, _ := db.Cap(); maxDisk > 0 {
		return min(maxSlice, maxDisk/perCap)
	}
	return maxSlice
}

func extend(slice *store.Piece, next store.Piece) {
	slice.Span.To, slice.More = next.Span.To, next.More
	slice.Live, slice.Dead = slice.Live+next.Live, slice.Dead+next.Dead
}

func (p *pass) run(ctx context.Context) error {
	sweep, limit := p.db.NewSweep(), sliceLimit(p.db, slicesPerCap)
	for slice := (store.Piece{More: true}); slice.More; {
		start := time.Now()
		piece, err := sweep.Next()
		if err != nil {
			return err
		}
		p.scanned += time.Since(start)
		extend(&slice, piece)
		if slice.Live >= limit || !slice.More {
			if err := p.compact(ctx, slice); err != nil {
				return err
			}
			slice = store.Piece{Span: store.Span{From: piece.Span.To}, More: piece.More}
		}
		if err := p.rest(ctx, time.Since(start)); err != nil {
			return err
		}
	}
	return nil
}

// compact leaves a slice that has a damaged table as it is.
func (p *pass) compact(ctx context.Context, slice store.Piece) error {
	if err := p.tryCompact(ctx, slice); !errors.Is(err, store.ErrDamaged) {
		return err
	} else if p.damage == nil {
		p.damage = err
	}
	return nil
}

func (p *pass) tryCompact(ctx context.Context, slice store.Piece) error {
	dead := slice.Dead
	if p.flushed {
		stored, err := p.db.Stored(slice.Span)
		if err != nil {
			return err
		}
		dead = max(dead, stored-slice.Live)
	}
	if p.deadPercent > 0 && (dead < minDead || dead*100 < (dead+slice.Live)*p.deadPercent) {
		return nil
	}
	p.compacted = true
	return p.db.Compact(ctx, slice.Span)
}

func (p *pass) rest(ctx context.Context, worked time.Duration) error {
	if !p.paced {
		return ctx.Err()
	}
	timer := time.NewTimer(pieceRest * worked)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
