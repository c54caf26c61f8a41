package archive

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/time/rate"
)

const worryingLag = 30 * time.Second

// Lag returns for how long there have been writes that the archive could not restore.
func (a *Archiver) Lag() time.Duration {
	return time.Duration(max(0, a.config.Now()-a.currentAt.Load())) * time.Millisecond
}

// sighting says that the store had no stamp above a number at a time.
type sighting struct {
	number uint64
	time   int64
}

// watchLag warns when the archive is far behind, since a bucket that hangs takes minutes to give an error.
func (a *Archiver) watchLag(ctx context.Context) {
	c, warn := a.config, rate.Sometimes{Interval: time.Minute}
	var awaited sighting
	for ticks := time.Tick(2 * tick); ctx.Err() == nil; <-ticks {
		if !c.Leads() {
			awaited = a.followLeader(awaited)
		}
		if lag := a.Lag(); lag > 2*c.Every+worryingLag {
			warn.Do(func() { c.Logger.Warn("the archive is behind", "lag", lag.Round(time.Second).String()) })
		}
	}
}

// followLeader ends a follower's lag up to a sighting once the leader has sent that much, so the lag grows
// if the leader archives nothing. It returns the sighting to wait for next.
func (a *Archiver) followLeader(awaited sighting) sighting {
	seen := sighting{math.MaxUint64, a.config.Now()}
	if stamp, err := a.log().latest(); err == nil {
		seen.number = stamp.Number
	}
	if awaited.number > a.config.LeadersProgress() {
		return sighting{min(awaited.number, seen.number), awaited.time}
	}
	a.currentAt.Store(max(a.currentAt.Load(), awaited.time))
	return seen
}

// sample says that no segment before one has a stamp above a number.
type sample struct{ segment, number uint64 }

// holdLog lets the store's log go as far as the archive has it. It keeps the record of the archive's
// last stamp, by which the next start, or the next leader, finds where to go on.
func (a *Archiver) holdLog(ctx context.Context) {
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
		c.Dir.Log.Retain(from, limit)
		if dropped > lost && dropped >= a.reading.Load() && leads {
			warn.Do(func() {
				c.Logger.Error("gave up log that the archive lacks, because it has passed --archive-backlog or the disk is low: " +
					"the archive will have a gap, and then a new base")
			})
		}
		lost = dropped
	}
}
