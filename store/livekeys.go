package store

import (
	"bytes"
	"errors"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

const (
	// A step that may be repeated gives up after passing this many expired or deleted keys, which
	// takes a few milliseconds.
	stepDeadKeys = 16 << 10

	// It does so only this often, since writes may keep spoiling its lists of live keys.
	maxRepeats = 3
)

// liveKeys lists the keys that may be live in a span where most are not. It is made while writers go
// on, and they add the keys that they write. The step that follows then looks up only these, so
// it is still atomic, and brief however many dead keys there are.
type liveKeys struct {
	span Span
	most int // keys to keep

	mu   sync.Mutex
	keys []string
	end  string // it says nothing from this key on, if that is not empty
}

// note adds a key that has been, or may be, live.
func (s *liveKeys) note(key []byte) (more bool) {
	if string(key) < string(s.span.From) || len(s.span.To) > 0 && string(key) >= string(s.span.To) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.end != "" && string(key) >= s.end {
		return false
	}
	s.keys = append(s.keys, string(key))
	if len(s.keys) == 2*s.most {
		s.trim()
	}
	return true
}

// trim sorts the keys, and keeps the first. It needs mu, or the gate.
func (s *liveKeys) trim() {
	slices.Sort(s.keys)
	s.keys = slices.Compact(s.keys)
	if len(s.keys) > s.most {
		s.keys, s.end = s.keys[:s.most], s.keys[s.most]
	}
}

// notePut tells the lists of live keys of a write. It needs gate.
func (db *DB) notePut(key []byte) {
	for _, s := range db.lists {
		s.note(key)
	}
}

// fill adds the keys that were live before writers began to add theirs.
func (s *liveKeys) fill(db *DB) error {
	now := int64(db.Now())
	return db.withEveryWrite(func(pdb *pebble.DB, _ uint64) error {
		_, err := index.Scan(pdb, s.span.From, s.span.To, func(key []byte, it *record.Item, _ int) bool {
			return !it.Live(now) || s.note(key)
		})
		return err
	})
}

// dropList needs gate.
func (db *DB) dropList(s *liveKeys) {
	db.lists = slices.DeleteFunc(db.lists, func(other *liveKeys) bool { return other == s })
}

// entries is the scan of a step.
func (s *step) entries(span Span, visit index.Visitor) error {
	from := span.From
	if v := s.listed; v != nil && bytes.Equal(span.From, v.span.From) && bytes.Equal(span.To, v.span.To) {
		v.trim()
		var it record.Item
		for _, key := range v.keys {
			found, err := index.Get(s.index, []byte(key), &it, false)
			if err != nil || found && !visit([]byte(key), &it, 0) {
				return err
			}
		}
		from = []byte(v.end)
		if v.end == "" {
			return nil
		}
	}
	var most int
	if s.repeatItems > 0 && s.repeatsLeft > 0 {
		most = s.repeatItems + stepDeadKeys
	}
	_, err := index.ScanAtMost(s.index, from, span.To, most, visit)
	if errors.Is(err, index.ErrTooFar) {
		s.wanted = &liveKeys{span: Span{bytes.Clone(span.From), bytes.Clone(span.To)}, most: 2 * s.repeatItems}
	}
	return err
}

func (s *step) AllowRepeat(items int) { s.repeatItems = items }
