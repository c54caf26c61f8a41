package throttle

import (
	"runtime"
	"testing"
	"time"
)

func TestOnlyManyReadsHoldBackgroundWorkBack(t *testing.T) {
	var p Throttle
	now, limit := time.Now(), uint64(busyReads*runtime.GOMAXPROCS(0))
	for _, look := range []struct {
		name  string
		after time.Duration
		reads uint64
		want  bool
	}{
		{"at first", 0, 100 * limit, false},
		{"under a light load", time.Second, 101*limit - 1, false},
		{"under a heavy load", time.Second, 103 * limit, true},
		{"too soon to tell", window / 2, 103 * limit, true},
		{"after the statistics were reset", time.Second, 1, false},
	} {
		now = now.Add(look.after)
		if got := p.judge(now, func() uint64 { return look.reads }); got != look.want {
			t.Errorf("%s: busy is %v", look.name, got)
		}
	}
}
