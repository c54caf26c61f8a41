package replica

import (
	"context"
	"slices"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

// Verification is store.Verification.
type Verification struct {
	Index uint64
	Time  int64
	Sites []SiteHash
}

// SiteHash is store.SiteHash.
type SiteHash struct {
	Address string
	Items   uint64
	Hash    string
	Differs bool
	Skipped string
}

// Differing lists the sites that differ.
func (v *Verification) Differing() (addresses []string) {
	for _, s := range v.Sites {
		if s.Differs {
			addresses = append(addresses, s.Address)
		}
	}
	return addresses
}

// Compared reports whether two sites or more have a hash, or the only one has.
func (v *Verification) Compared() bool {
	hashed := slices.DeleteFunc(slices.Clone(v.Sites), func(s SiteHash) bool { return s.Hash == "" })
	return len(hashed) >= min(2, max(1, len(v.Sites)))
}

func hashing(s consensus.Status) bool {
	return slices.ContainsFunc(s.Sites, func(site consensus.Site) bool { return site.Connected && site.Condition.Hashing != 0 })
}

// awaited reports whether a connected site has not told of its hash yet. It gets some time to reach
// the index and to say so, since a verdict on two hashes of three could name the wrong site.
func awaited(s consensus.Status, index uint64) bool {
	return slices.ContainsFunc(s.Sites, func(site consensus.Site) bool { return site.Connected && site.Condition.Digest.Index < index })
}

// compare takes the hash that most sites have at an index to be right. In a tie that is the leader's.
func compare(s consensus.Status, index uint64) *Verification {
	v, weights, right := &Verification{Index: index}, map[string]int{}, ""
	for _, site := range s.Sites {
		h, d := SiteHash{Address: site.Address}, site.Condition.Digest
		switch {
		case d.Index == index && d.Failure == "":
			h.Items, h.Hash, v.Time = d.Items, d.Sum, d.Time
			weights[d.Sum] += 2
			if site.Address == s.Leader {
				weights[d.Sum]++
			}
			if weights[d.Sum] > weights[right] {
				right = d.Sum
			}
		case d.Index == index:
			h.Skipped = d.Failure
		case !site.Connected:
			h.Skipped = "it is not connected"
		case !site.Condition.Known:
			h.Skipped = "it runs an earlier release of Cairn"
		case site.Condition.Applied < index:
			h.Skipped = "it is behind"
		default:
			h.Skipped = "it was restarted, or was sent the data, meanwhile"
		}
		v.Sites = append(v.Sites, h)
	}
	for i, h := range v.Sites {
		v.Sites[i].Differs = h.Hash != "" && h.Hash != right
	}
	return v
}

// newestDigest returns the latest index at which any site has begun one.
func newestDigest(s consensus.Status) (index uint64) {
	for _, site := range s.Sites {
		index = max(index, site.Condition.Digest.Index, site.Condition.Hashing)
	}
	return index
}

// Verify has every site hash its items at one new index, and waits for those that are at work on that.
func (r *Replica) Verify(ctx context.Context) (*Verification, error) {
	index, err := r.requestDigest()
	if err != nil {
		return nil, err
	}
	for since := time.Now(); ; {
		r.Group.Refresh()
		s := r.Group.Status()
		if r.Leaderless() {
			return nil, r.NoLeader()
		}
		if newest := newestDigest(s); newest > index { // somebody else has asked too
			index, since = newest, time.Now()
		}
		if s.Leader == "" || hashing(s) {
			since = time.Now()
		} else if !awaited(s, index) || time.Since(since) > r.Group.RequestTimeout() {
			return compare(s, index), nil
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(2 * consensus.Tick):
		}
	}
}

// Verified returns the outcome of the latest comparison that this site knows of.
func (r *Replica) Verified() *Verification { return r.verified.Load() }

// sighting is since when a leader has shown the digests of an index, with no site at work on one.
type sighting struct {
	index  uint64
	leader string
	since  time.Time
}

// watchDigests keeps Verified up to date. A site that has differed does so until it is seen to agree.
func (r *Replica) watchDigests() {
	s, before := r.Group.Status(), r.Verified()
	index := newestDigest(s)
	busy := s.Leader == "" || index == 0 || hashing(s)
	if busy || index != r.newest.index || s.Leader != r.newest.leader {
		r.newest = sighting{index, s.Leader, time.Now()}
	}
	if busy || awaited(s, index) && time.Since(r.newest.since) < r.Group.RequestTimeout() {
		return
	}
	v := compare(s, index)
	if !v.Compared() {
		return
	}
	for i, h := range v.Sites {
		differed := slices.Contains(before.Differing(), h.Address)
		if h.Differs && (!differed || before.Index != index) {
			r.logger.Error("a site's items differ from the group's: see cairn cluster verify --help", "site", h.Address, "index", index)
		}
		v.Sites[i].Differs = h.Differs || differed && h.Hash == ""
	}
	r.verified.Store(v)
}
