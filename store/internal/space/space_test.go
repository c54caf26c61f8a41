package space

import (
	"testing"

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
