package replica

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"sync"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

// Hash reads a snapshot of the items once, and releases it.
type Hash func(context.Context) (items uint64, sum string, err error)

const digestKey = "Digest"

// digests is this site's hashing of its items. Every site does so at the same entry of the log.
type digests struct {
	mu      sync.Mutex
	latest  consensus.Digest
	hashing uint64 // the index of the one in progress, or 0
	cancel  context.CancelFunc
}

// digestEntry asks for a Digest of the items that have not expired at the given time. It has the
// form of a batch with the commit 0, which release 0.1.0 passes over.
func digestEntry(now int64) []byte {
	return binary.BigEndian.AppendUint64([]byte{batchEntry, 8: 0}, uint64(now))
}

func parseDigestEntry(entry []byte) (now int64, ok bool) {
	if len(entry) != 17 || entry[0] != batchEntry || binary.BigEndian.Uint64(entry[1:]) != 0 {
		return 0, false
	}
	return int64(binary.BigEndian.Uint64(entry[9:])), true
}

// beginDigest is called between two entries. It abandons any that is in progress.
func (r *Replica) beginDigest(index uint64, now int64) {
	d := &r.digests
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.cancel != nil {
		d.cancel()
	}
	ctx, cancel := context.WithCancel(r.life)
	hash := r.store.Inspector.Snapshot(now)
	d.hashing, d.cancel = index, cancel
	r.workers.Go(func() {
		defer cancel()
		items, sum, err := hash(ctx)
		result := consensus.Digest{Index: index, Time: now, Items: items, Sum: sum}
		if err != nil {
			result = consensus.Digest{Index: index, Time: now, Failure: err.Error()}
		}
		d.mu.Lock()
		wanted := ctx.Err() == nil
		if wanted {
			d.latest, d.hashing = result, 0
		}
		d.mu.Unlock()
		if wanted && err == nil {
			saved, _ := json.Marshal(result)       // it is plain data
			_ = r.Group.Remember(digestKey, saved) // a failure of the log ends the site
		}
	})
}

// recallDigest keeps a restart from hiding a difference.
func (r *Replica) recallDigest() {
	var saved consensus.Digest
	d := &r.digests
	d.mu.Lock()
	defer d.mu.Unlock()
	if json.Unmarshal(r.Group.Recall(digestKey), &saved) == nil && saved.Index > d.latest.Index {
		d.latest = saved
	}
}

func (m machine) Condition() consensus.Condition {
	c := m.store.Inspector.Condition()
	m.digests.mu.Lock()
	defer m.digests.mu.Unlock()
	c.Digest, c.Hashing = m.digests.latest, m.digests.hashing
	return c
}

const digestCall = "digest"

// proposeDigest returns the index at which the sites hash their items, or 0 if this site does not lead.
func (r *Replica) proposeDigest(bool) uint64 {
	if r.Leading() == nil {
		return 0
	}
	index, _ := r.Group.Propose(digestEntry(r.store.Inspector.Now())) // it is 0 after an error
	r.Group.Announce()
	return index
}

// requestDigest is proposeDigest, from any site.
func (r *Replica) requestDigest() (index uint64, err error) {
	refusal := r.awaitTurn(func() bool {
		index = r.proposeDigest(true)
		if index == 0 {
			index, err = consensus.Ask[bool, uint64](r.Group, digestCall, true)
		}
		return index != 0 || err == consensus.ErrUnknownCall //nolint:errorlint // it is never wrapped
	})
	return index, cmp.Or(refusal, err)
}

// firstDigestWait keeps a site that has just begun to lead from the work, while its caches are cold.
const firstDigestWait = 10 * time.Minute

// digestNowAndThen runs for as long as an Epoch lasts.
func (r *Replica) digestNowAndThen(e *Epoch) {
	for wait := min(firstDigestWait, r.store.VerifyEvery); wait > 0; {
		select {
		case <-e.Context.Done():
			return
		case <-time.After(wait):
		}
		c := r.Group.Condition()
		age := time.Duration(r.store.Inspector.Now()-c.Digest.Time) * time.Millisecond
		if (c.Digest.Index == 0 || age >= r.store.VerifyEvery || age < 0) && !hashing(r.Group.Status()) {
			r.proposeDigest(true)
		}
	}
}
