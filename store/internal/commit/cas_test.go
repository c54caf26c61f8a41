package commit

import (
	"testing"
	"time"
)

func TestCASBeyondPassesAllThatAStoreCanHaveIssued(t *testing.T) {
	const perSecond = 5_000_000 // several times the most that has been measured
	now := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	first := CASBeyond(CASBlock, now)
	for name, c := range map[string]struct{ got, issued uint64 }{
		"a year of the original":          {first, 365 * 86400 * perSecond},
		"an earlier restore":              {CASBeyond(CASBlock, now.Add(time.Minute)), first + 60*perSecond},
		"a backup of a restored store":    {CASBeyond(first+CASBlock, now.Add(time.Hour)), first + 3600*perSecond},
		"the same, with a clock set back": {CASBeyond(first+CASBlock, time.Unix(0, 0)), first + 86400*perSecond},
	} {
		if c.got <= c.issued || c.got >= 1<<53 {
			t.Errorf("%s: got %d, want more than %d", name, c.got, c.issued)
		}
	}
}
