package datadir

import (
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

const (
	// Some of Pebble's background work meets the same damage again at once, for ever.
	damagePause = 5 * time.Millisecond

	// After a compaction has met damage, others rest this many times as long as it ran.
	failureRest    = 10
	maxFailureRest = time.Minute
)

// listen subscribes to Pebble's events. Pebble holds its lock while it reports most of them.
func (d *Dir) listen(l *pebble.EventListener, c Config) {
	l.FlushEnd = func(info pebble.FlushInfo) {
		if log := d.opened.Load(); log != nil {
			log.Wake()
		} else if disk.IsFull(info.Err) { // a start waits for its flush, which Pebble would retry for ever
			d.Failure.Set(info.Err)
		}
		c.OnChange()
	}
	l.CompactionEnd = func(info pebble.CompactionInfo) {
		if info.Err != nil && !disk.IsFull(info.Err) {
			d.Guard.Pacer.PauseCompactions(min(max(time.Second, failureRest*info.Duration), maxFailureRest))
		}
		c.OnChange()
	}
	if c.BeginStall != nil {
		var endStall func()
		l.WriteStallBegin = func(pebble.WriteStallBeginInfo) { endStall = c.BeginStall() }
		l.WriteStallEnd = func() { endStall() }
	}
	l.DataCorruption = func(info pebble.DataCorruptionInfo) {
		e := damage.As(info.Details)
		if e == nil {
			e = damage.In(info.Path, info.Details.Error())
		}
		if d.noteDamagedTable(e) {
			c.OnChange()
		} else {
			time.Sleep(damagePause)
		}
	}
	l.TableDeleted = func(info pebble.TableDeleteInfo) { d.damaged.remove(info.Path) }

	// The same trouble tends to come back at once, and for a long time.
	complain := &rate.Sometimes{First: 10, Interval: time.Second}
	l.BackgroundError = func(err error) {
		switch {
		case pebble.IsCorruptionError(err): // it has been logged
		case disk.IsShortage(err):
			complain.Do(func() { d.logger.Error("background work failed", "error", err.Error()) })
		default:
			// Pebble would retry until writes stall for good.
			d.Failure.Set(fmt.Errorf("cannot flush or compact the index: %w", err))
		}
	}
}
