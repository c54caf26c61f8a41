package archive

import (
	"context"
	"math"
	"time"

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

// watchLag warns of one, since a store that hangs takes minutes to give an error.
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
