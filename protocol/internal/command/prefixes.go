package command

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// maxPrefixes bounds the table. Later prefixes are not counted.
const maxPrefixes = 10_000

type prefixCounts struct{ gets, hits, sets, deletes uint64 }

// prefixTable is "stats detail": requests counted by the part of the key
// before its first colon.
type prefixTable struct {
	enabled atomic.Bool
	mu      sync.Mutex
	counts  map[string]*prefixCounts
}

func (t *prefixTable) record(key []byte, count func(*prefixCounts)) {
	if !t.enabled.Load() {
		return
	}
	prefix, _, found := bytes.Cut(key, []byte(":"))
	if !found {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.counts[string(prefix)]
	if p == nil {
		if len(t.counts) == maxPrefixes {
			return
		}
		p = new(prefixCounts)
		t.counts[string(prefix)] = p
	}
	count(p)
}

// reset must be called before the first use too.
func (t *prefixTable) reset() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts = map[string]*prefixCounts{}
}

// dump returns the table as lines of text, which every dialect sends as they are.
func (t *prefixTable) dump() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var lines []byte
	for _, prefix := range slices.Sorted(maps.Keys(t.counts)) {
		p := t.counts[prefix]
		lines = fmt.Appendf(lines, "PREFIX %s get %d hit %d set %d del %d\r\n", oneWord(prefix), p.gets, p.hits, p.sets, p.deletes)
	}
	return string(lines) + "END\r\n"
}
