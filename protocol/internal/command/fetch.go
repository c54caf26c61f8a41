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

// Fetched is the outcome of a Fetch. Item is as it was found or created.
type Fetched struct {
	Item         *store.Item
	Created, Won bool
}

// Fetch carries out f. Most fetches are plain reads. One that must write does
// so on condition that the item is still the one it read, and else starts over.
func (s *Session) Fetch(f Fetch) (result Fetched, err error) {
	if s.isWildcard(f.Key) {
		return s.fetchWildcard(&f)
	}
	if s.ReadOnly && (f.Retime || f.Create) {
		return Fetched{}, ErrReadOnly
	}
	s.sample("get")
	for again := true; again; {
		result, again, err = s.tryFetch(&f)
	}
	switch {
	case f.Retime:
		s.tally(err, touchHits, touchMisses)
	case result.Created:
		s.countGet(f.Key, store.ErrNotFound)
	default:
		s.countGet(f.Key, err)
	}
	return result, err
}

func (s *Session) tryFetch(f *Fetch) (result Fetched, again bool, err error) {
	it, err := s.read(f.Key, !f.Peek)
	if f.Create && errors.Is(err, store.ErrNotFound) {
		return s.vivify(f)
	}
	if err != nil {
		return Fetched{}, false, err
	}
	expiry := it.Expiry
	if f.Retime && f.RefreshRetimed {
		expiry = f.Expiry
	}
	won := !it.Claimed && !s.ReadOnly && (it.Stale || expiry != store.Never && f.Refresh != 0 && expiry < f.Refresh)
	if won || f.Retime && f.Expiry != it.Expiry {
		found := *it
		it, err = s.write(store.Change{Op: store.OpAmend, Key: f.Key, CAS: it.CAS, Version: it.Version(), Claim: won, Retime: f.Retime, Expiry: f.Expiry})
		if err != nil {
			return Fetched{}, errors.Is(err, store.ErrExists) || errors.Is(err, store.ErrNotFound), err
		}
		found.Value = it.Value
		*it = found
	}
	return Fetched{Item: it, Won: won}, false, nil
}

func (s *Session) vivify(f *Fetch) (result Fetched, again bool, err error) {
	it, err := s.write(store.Change{Op: store.OpAdd, Key: f.Key, Expiry: f.CreateExpiry, Claim: true, NewCAS: f.CreateCAS})
	if errors.Is(err, store.ErrHeld) {
		return Fetched{}, false, store.ErrNotFound
	}
	if err != nil {
		return Fetched{}, errors.Is(err, store.ErrNotStored), err
	}
	s.count(totalItems)
	cas := it.CAS
	if !f.Peek {
		_, _ = s.read(f.Key, true) // only to mark the use
	}
	*it = store.Item{Value: it.Value[:0], CAS: cas, Accessed: s.Now()}
	return Fetched{Item: it, Created: true, Won: true}, false, nil
}
