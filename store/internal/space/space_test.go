package space

import (
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

func TestCapIsJudgedWithHysteresis(t *testing.T) {
	var idle, compacting pebble.Metrics
	compacting.Compact.NumInProgress, compacting.Levels[0].TablesSize, compacting.Levels[5].TablesSize = 1, 100, 200
	for _, test := range []struct {
		maxDisk, used int64
		before        shortage
		metrics       *pebble.Metrics
		want          shortage
	}{
		{0, 1 << 40, noShortage, &compacting, noShortage},
		{1000, 910, noShortage, &idle, noShortage},
		{1000, 920, noShortage, &idle, capReached},
		{1000, 880, capReached, &idle, capReached},
		{1000, 870, capReached, &idle, noShortage},
		{1000, 750, noShortage, &compacting, noShortage},
		{1000, 760, noShortage, &compacting, compactionDue},
	} {
		if got := judgeCap(test.maxDisk, test.used, test.before, test.metrics); got != test.want {
			t.Errorf("%d of %d after shortage %d gave %d, want %d", test.used, test.maxDisk, test.before, got, test.want)
		}
	}
}

func TestPacerSpreadsWritesOverTheRoomThatIsLeft(t *testing.T) {
	var p pacer
	now := time.Now()
	p.setRoom(4000)
	for i, want := range []time.Duration{0, horizon / 40, horizon / 20} {
		if got := p.reserve(now, 100); got != want {
			t.Errorf("write %d waits %v, want %v", i, got, want)
		}
	}
	p.setRoom(400)
	if first, second := p.reserve(now.Add(horizon), 100), p.reserve(now.Add(horizon), 1<<20); first != 0 || second != horizon/4 {
		t.Errorf("with a tenth of the room, writes wait %v and %v", first, second)
	}
	if got := p.reserve(now.Add(horizon), 1); got != horizon/4+horizon {
		t.Errorf("after a write larger than the room, the next waits %v", got)
	}
	if p.setRoom(4000); p.reserve(now.Add(horizon), 100) != 0 {
		t.Error("a write still waits after room has been made")
	}
}
