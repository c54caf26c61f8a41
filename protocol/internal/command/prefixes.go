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
		if t.counts == nil {
			t.counts = map[string]*prefixCounts{}
		}
		p = new(prefixCounts)
		t.counts[string(prefix)] = p
	}
	count(p)
}

func (t *prefixTable) reset() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts = nil
}

// Detail serves "stats detail on|off|dump". It returns false for any other
// action. A dump is lines of text in every dialect; the others give "".
func (s *Service) Detail(action string) (dump string, ok bool) {
	t := &s.prefixes
	if action == "on" || action == "off" {
		t.enabled.Store(action == "on")
		return "", true
	}
	if action != "dump" {
		return "", false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	var lines []byte
	for _, prefix := range slices.Sorted(maps.Keys(t.counts)) {
		p := t.counts[prefix]
		lines = fmt.Appendf(lines, "PREFIX %s get %d hit %d set %d del %d\r\n", oneWord(prefix), p.gets, p.hits, p.sets, p.deletes)
	}
	return string(lines) + "END\r\n", true
}
