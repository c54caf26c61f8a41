package command

import (
	"errors"

	"github.com/cairn-kv/cairn/store"
)

// Fetch is a read that may also make one client responsible for refreshing the
// item, so that a popular item does not send every client to its source at once.
type Fetch struct {
	Key  []byte
	Peek bool // do not mark the item as used

	SkipValue bool // the caller has no use for it

	// Retime replaces the expiry of an item that is found.
	Retime bool
	Expiry store.Time

	// Create makes an empty item if there is none, which this client wins.
	Create       bool
	CreateExpiry store.Time
	CreateCAS    uint64 // its CAS value, or 0 to have one issued

	// This client wins an unclaimed item that is stale, or that expires before
	// Refresh. That is judged after Retime if RefreshRetimed is set.
	Refresh        store.Time
	RefreshRetimed bool
}

// errRaced means that another client changed the item in the middle of a Fetch.
var errRaced = errors.New("the item changed during the fetch")

// Fetch carries out f. It returns the item as it was found or created, and whether this client
// won it. Most fetches are plain reads. One that must write does so on condition that the
// item is still the one it read, and else starts over.
func (s *Session) Fetch(f Fetch) (it *store.Item, won bool, err error) {
	if s.isWildcard(f.Key) {
		it, err = s.fetchWildcard(&f)
		return it, false, err
	}
	if s.readOnly && (f.Retime || f.Create) {
		return nil, false, ErrReadOnly
	}
	s.sample("get")
	it, won, err = s.tryFetch(&f)
	for errors.Is(err, errRaced) {
		it, won, err = s.tryFetch(&f)
	}
	switch {
	case f.Retime:
		s.Counts.touch.count(err)
	case err == nil && it.Created:
		s.countGet(f.Key, store.ErrNotFound)
	default:
		s.countGet(f.Key, err)
	}
	return it, won, err
}

func (s *Session) tryFetch(f *Fetch) (it *store.Item, won bool, err error) {
	it, err = s.read(f.Key, !f.Peek)
	if f.Create && errors.Is(err, store.ErrNotFound) {
		it, err = s.createEmpty(f)
		return it, err == nil, err
	}
	if err != nil {
		return nil, false, err
	}
	it.Created = false // an engine may have kept it from the write
	expiry := it.Expiry
	if f.Retime && f.RefreshRetimed {
		expiry = f.Expiry
	}
	expiresSoon := expiry != store.Never && f.Refresh != 0 && expiry < f.Refresh
	won = !it.Claimed && !s.readOnly && (it.Stale || expiresSoon)
	if won || f.Retime && f.Expiry != it.Expiry {
		found := *it
		it, err = s.write(store.Change{Op: store.OpAmend, Key: f.Key, CAS: it.CAS, Version: it.Version(), Claim: won, Retime: f.Retime, Expiry: f.Expiry})
		if errors.Is(err, store.ErrExists) || errors.Is(err, store.ErrNotFound) {
			return nil, false, errRaced
		}
		found.Value = it.Value
		*it = found
	}
	return it, won, err
}

func (s *Session) createEmpty(f *Fetch) (*store.Item, error) {
	it, err := s.write(store.Change{Op: store.OpAdd, Key: f.Key, Expiry: f.CreateExpiry, Claim: true, NewCAS: f.CreateCAS})
	switch {
	case errors.Is(err, store.ErrHeld):
		return nil, store.ErrNotFound
	case errors.Is(err, store.ErrNotStored):
		return nil, errRaced
	case err != nil:
		return nil, err
	}
	s.Counts.totalItems.Add(1)
	cas := it.CAS
	if !f.Peek {
		_, _ = s.read(f.Key, true) // only to mark the use
	}
	*it = store.Item{Value: it.Value[:0], CAS: cas, Accessed: s.Now(), Created: true}
	return it, nil
}
