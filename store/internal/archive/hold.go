package archive

import (
	"context"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/time/rate"
)

// sample says that no segment before one has a stamp above a number.
type sample struct{ segment, number uint64 }

// keepLog lets the store's log go as far as the archive has it. It keeps the record of the archive's
// last stamp, by which the next start, or the next leader, finds where to go on.
func (a *Archiver) keepLog(ctx context.Context) {
	c, warn := a.config, rate.Sometimes{Interval: time.Minute}
	var samples []sample
	var from, lost uint64
	for ticks := time.Tick(2 * tick); ctx.Err() == nil; <-ticks {
		_ = c.Dir.Use(func(db *pebble.DB) error { // a failure leaves the log held, within its bound
			segment := c.Dir.Log.SealedBefore()
			stamp, err := stamps{c.Group()}.stored(db)
			if err == nil && (len(samples) == 0 || samples[len(samples)-1].segment < segment) {
				samples = append(samples, sample{segment, stamp.Number})
			}
			return err
		})
		leads, sent, limit := c.Leads(), a.Progress(), c.Backlog
		if !leads {
			sent = c.LeadersProgress()
		}
		dropped := c.Dir.Log.GivenUp()
		samples = slices.DeleteFunc(samples, func(s sample) bool {
			if s.number < sent {
				from = max(from, s.segment)
			}
			return s.number < sent || s.segment <= dropped
		})
		if c.DiskLow() {
			limit = 0
		}
		c.Dir.Log.Hold(from, limit)
		if dropped > lost && dropped >= a.reading.Load() && leads {
			warn.Do(func() {
				c.Logger.Error("gave up log that the archive lacks, because it has passed --archive-backlog or the disk is low: " +
					"the archive will have a gap, and then a new base")
			})
		}
		lost = dropped
	}
}
