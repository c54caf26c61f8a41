package vlog

import (
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// segments is the list of the segments that hold values, by number. Store.mu guards it.
type segments map[uint64]*segment

type segment struct {
	cas   uint64 // the newest CAS value when it got its first value
	live  int64  // at least the footprint of the items that have their place in it
	added int64  // the footprint of all that this process has put there
}

// account brings the list up to date with the record that the indexer has just seen.
func (s *Store) account(r wal.Record) {
	x := &s.indexer
	if x.listed == r.End.Segment {
		s.logged.Add(int64(len(r.Body)))
	} else if !x.emptied && len(x.dropped) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if x.emptied && s.imports%2 == 0 {
		for _, listed := range s.segments {
			listed.live = 0
		}
	}
	for _, number := range x.dropped {
		delete(s.segments, number)
		s.dropped[number] = notDurable
	}
	if x.listed == r.End.Segment {
		if s.segments[x.listed] == nil {
			s.segments[x.listed] = &segment{cas: x.newestCAS}
		}
		s.segments[x.listed].live += x.added
		s.segments[x.listed].added += x.added
	}
}

// Logged counts the bytes that have been appended to segments that hold values.
func (s *Store) Logged() int64 { return s.logged.Load() }

// Live returns an upper bound on the bytes that collecting a segment would move.
func (s *Store) Live(number uint64) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if listed := s.segments[number]; listed != nil {
		return listed.live
	}
	return 0
}

// Segment is store.Segment.
type Segment struct {
	Number     uint64
	Size, Live int64
	CAS        uint64
	Active     bool
	Damaged    bool
}

// Segments returns those that hold values, oldest first.
func (s *Store) Segments() (list []Segment) {
	end, files := s.log.End(), s.log.Segments()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, file := range files {
		if file.Number == end.Segment {
			file.Size = end.Offset // the rest is room to write in
		}
		if listed := s.segments[file.Number]; listed != nil {
			list = append(list, Segment{file.Number, file.Size, min(listed.live, file.Size), listed.cas, file.Number >= end.Segment, file.Damaged})
		}
	}
	return list
}

// Count sums the live bytes of each segment, and renews the filter of keys, during a scan of
// the whole index that may be made in pieces while writes go on.
type Count struct {
	// Partial is set if damage has hidden some items. The sums are then only estimates, and
	// none becomes 0, so that no segment goes unread.
	Partial bool

	store   *Store
	imports uint64
	live    map[uint64]int64 // each begins at minus segment.added, so Finish counts what is added meanwhile
	keys    *keyFilter
}

// BeginCount must be called before the scan begins.
func (s *Store) BeginCount() *Count {
	s.commitMu.Lock() // so that Pebble shows all that has been added
	defer s.commitMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &Count{store: s, imports: s.imports, live: make(map[uint64]int64, len(s.segments))}
	if s.config.FilterSize > 0 {
		c.keys = newKeyFilter(s.config.FilterSize / 8)
		s.indexer.nextKeys = c.keys
	}
	for number, listed := range s.segments {
		c.live[number] = -listed.added
	}
	return c
}

// Add counts an item that is in the index.
func (c *Count) Add(key []byte, it *record.Item) {
	c.keys.add(key)
	if it.InLog() {
		c.live[it.Place.Segment] += footprint(key, it)
	}
}

// Finish puts the sums into force, once every item has been added.
func (c *Count) Finish() {
	s := c.store
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.importedSince(c.imports) {
		return
	}
	if c.keys == s.indexer.nextKeys { // or a later Count has taken its place, and it lacks some writes
		s.indexer.nextKeys = nil
		if !c.Partial {
			s.indexer.keys.Store(c.keys)
		}
	}
	for number, listed := range s.segments {
		counted := c.live[number] + listed.added
		if c.Partial {
			counted = max(counted, 1)
		}
		listed.live = min(listed.live, counted)
	}
}
