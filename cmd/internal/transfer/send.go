package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/cairn-kv/cairn/store"
)

const (
	// A batch is sent once it has this many items or bytes.
	batchItems = 1000
	batchBytes = 4 << 20

	// An exptime of up to 30 days is relative, and one that much below 2^32 is taken as negative.
	maxRelative = 30 * 24 * 60 * 60
)

// outgoing is an item in a batch.
type outgoing struct {
	request
	key     []byte
	size    int // of the key and the value
	version version
	exptime int64 // as the source has it
	sentAs  int64
}

// sender is one run of Send.
type sender struct {
	Import
	tally      Tally
	batch      []*outgoing
	bytes      int
	maxExptime int64 // of the target, or 0 until it matters
}

// Send stores the items in the running server i.To. The Tally holds after a failure too.
func (i Import) Send(ctx context.Context, source *Source) (Tally, error) {
	if i.MoveFrom != nil && !i.MoveFrom.traits.cairn {
		return Tally{}, errors.New("items can be moved only from a Cairn server: copy them with --keep-existing instead")
	}
	s := &sender{Import: i}
	var failure error
	err := source.read(func(c *store.Change) error {
		failure = s.add(ctx, c)
		if failure == nil && (len(s.batch) >= batchItems || s.bytes >= batchBytes) {
			failure = s.flush(ctx)
		}
		return cmp.Or(failure, ctx.Err())
	})
	// The items before a damaged record are sound. A source blames its own record for a
	// failure of the target, which would mislead.
	if failure == nil && ctx.Err() == nil {
		failure = errors.Join(err, s.flush(ctx))
	}
	return s.tally, cmp.Or(failure, ctx.Err())
}

func (s *sender) add(ctx context.Context, c *store.Change) (err error) {
	if hasExpired(c) {
		s.tally.Expired++
		return nil
	}
	if isBinary(c.Key) {
		// memcached's limit on a key applies to its base64.
		if can := s.To.traits; !can.meta || !can.cairn && len(metaKey(c.Key)) > store.MaxKeySize {
			s.refuse(c.Key, "the key has a space, a line end or a NUL, which this server's text commands cannot carry")
			return nil
		}
		// Unlike an add, an ms that is too large removes the old item from a server that evicts.
		if s.KeepExisting && !s.To.holds(c) {
			s.refuseAsTooLarge(c.Key, len(c.Value))
			return nil
		}
	}
	it := &outgoing{key: slices.Clone(c.Key), size: len(c.Key) + len(c.Value), exptime: (c.Expiry + store.Second - 1).Unix()}
	if s.MoveFrom != nil {
		it.version = versionOf(c)
	}
	if it.sentAs, err = s.fit(ctx, it.exptime); err != nil {
		return err
	}
	verb, mode := "set", 'S'
	if s.KeepExisting {
		verb, mode = "add", 'E'
	}
	text := make([]byte, 0, it.size+64)
	if isBinary(c.Key) {
		text = fmt.Appendf(text, "ms %s %d b F%d T%d M%c\r\n", metaKey(c.Key), len(c.Value), c.Flags, it.sentAs, mode)
	} else {
		text = fmt.Appendf(text, "%s %s %d %d %d\r\n", verb, c.Key, c.Flags, it.sentAs, len(c.Value))
	}
	it.text = append(append(text, c.Value...), "\r\n"...)
	s.batch = append(s.batch, it)
	s.bytes += len(it.text)
	return nil
}

// fit returns the latest exptime, up to the one given, that the target reads rightly.
// memcached takes one past 2038 for the past, and still answers STORED.
func (s *sender) fit(ctx context.Context, exptime int64) (_ int64, err error) {
	if s.To.traits.ignoresExpiry {
		return 0, nil
	}
	if exptime <= math.MaxInt32 {
		return exptime, nil
	}
	if s.maxExptime == 0 {
		if s.maxExptime, err = s.To.maxExptime(ctx); err != nil {
			return 0, err
		}
	}
	if exptime <= math.MaxUint32 {
		exptime = min(exptime, math.MaxUint32-maxRelative)
	}
	return min(exptime, s.maxExptime), nil
}

// maxExptime has to try it out on a proxy, which does not say what is behind it.
func (t *Target) maxExptime(ctx context.Context) (int64, error) {
	const cairns, wrapsTo1970 = 1 << 40, 1<<32 + maxRelative + 1
	if t.traits.cairn {
		return cairns, nil
	}
	key := probeKey()
	touch := newRequest("touch %s %d", key, int64(wrapsTo1970))
	get := newRequest("gets %s", key)
	for _, r := range []*request{newRequest("set %s 0 60 1\r\nx", key), touch, get, newRequest("delete %s", key)} {
		if err := t.exchange(ctx, []*request{r}); err != nil {
			return 0, err
		}
	}
	if touch.reply == "TOUCHED" && get.found != (version{}) {
		return cairns, nil
	}
	return math.MaxInt32, nil
}

// probeKey returns a key that no item has.
func probeKey() string { return "cairn-import-" + rand.Text() }

func (s *sender) refuse(key []byte, reason string) {
	s.tally.Refused++
	s.Refused(key, reason)
}

func (s *sender) refuseAsTooLarge(key []byte, size int) {
	s.refuse(key, fmt.Sprintf("its value of %d bytes is too large for the server", size))
}

// holds reports whether an item is within the server's limit, against which memcached counts the key and its own header too.
func (t *Target) holds(c *store.Change) bool {
	const memcachedHeader = 63
	if t.traits.cairn {
		return len(c.Value) <= t.maxItemSize
	}
	return len(c.Key)+len(c.Value)+memcachedHeader <= t.maxItemSize
}

// skipExisting leaves out each ms whose key has an item. memcached, and a Cairn that evicts,
// would remove that item if they had no room for the new one.
func (s *sender) skipExisting(ctx context.Context) error {
	// Within the source's own group, removeMoved counts on the refusal of a write.
	if to := s.To.traits; !s.KeepExisting || to.cairn && !to.evicts || s.MoveFrom != nil && to.storeID == s.MoveFrom.traits.storeID {
		return nil
	}
	var asked []*outgoing
	var gets []*request
	for _, it := range s.batch {
		if isBinary(it.key) {
			asked = append(asked, it)
			gets = append(gets, newRequest("mg %s b", metaKey(it.key)))
		}
	}
	err := s.To.exchange(ctx, gets)
	for i, it := range asked {
		if strings.HasPrefix(gets[i].reply, "HD") {
			it.reply = "NS"
		}
	}
	return err
}

func (s *sender) flush(ctx context.Context) error {
	if err := s.skipExisting(ctx); err != nil {
		return err
	}
	var requests []*request
	for _, it := range s.batch {
		requests = append(requests, &it.request)
	}
	err := s.To.exchange(ctx, requests)
	var stored, kept []*outgoing
	for _, it := range s.batch {
		switch {
		case it.reply == "STORED", it.reply == "HD":
			stored = append(stored, it)
			s.tally.add(it.size)
			if it.sentAs == 0 && it.exptime != 0 {
				s.tally.Unending++
			} else if it.sentAs != it.exptime {
				s.tally.Shortened++
			}
		case s.KeepExisting && (it.reply == "NOT_STORED" || it.reply == "NS"):
			kept = append(kept, it)
			if it.uncertain {
				s.tally.Uncertain++ // what is there may be its own first copy
			} else {
				s.tally.Kept++
			}
		case isTooLarge(it.reply):
			s.refuseAsTooLarge(it.key, it.size-len(it.key))
		case it.reply == cutOffByProxy:
			s.refuse(it.key, fmt.Sprintf("the proxy failed on it %d times, as it does if a value (here %d bytes) is too large for the server", maxCutOffs, it.size-len(it.key)))
		case it.done():
			err = cmp.Or(err, fmt.Errorf("%w for the key %.80q", s.To.unexpected(it.reply), it.key))
		case it.uncertain:
			s.tally.Uncertain++
		}
		s.Report(int64(it.size))
	}
	s.batch, s.bytes = nil, 0
	if err != nil || s.MoveFrom == nil {
		return err
	}
	return s.removeMoved(ctx, stored, kept)
}

// removeMoved removes from the source the items whose keys the target keeps elsewhere.
// The target may be a proxy that has the source behind it, and does not say for which keys.
//
//   - If the target took an add, it had no item, so the key does not lead to the source.
//   - If it refused, the item that it shows is either the source's own, or one elsewhere
//     that supersedes it. The source's own has the same CAS value. Even a follower shows
//     that or a later one, since it has applied the write on which it refused the add.
//   - A client may have changed the source's own item meanwhile. So a removal names the
//     CAS value that was read, and fails if the item has changed, unless the client
//     chose that same value again with the meta flag E.
//
// Should an item elsewhere have the same value and CAS value by chance, both stay.
func (s *sender) removeMoved(ctx context.Context, stored, kept []*outgoing) error {
	gets := make([]*request, len(kept))
	for i, it := range kept {
		gets[i] = newRequest("gets %s", it.key)
		if isBinary(it.key) {
			gets[i] = newRequest("mg %s b c", metaKey(it.key))
		}
	}
	if err := s.To.exchange(ctx, gets); err != nil {
		return err
	}
	copied := len(stored)
	for i, it := range kept {
		var cas uint64
		_, metaErr := fmt.Sscanf(gets[i].reply, "HD c%d", &cas)
		switch {
		case metaErr == nil && cas == it.version.cas, gets[i].found == it.version:
		case metaErr == nil, gets[i].reply == "END", gets[i].reply == "EN":
			stored = append(stored, it)
		default:
			return fmt.Errorf("%w for the key %.80q", s.To.unexpected(gets[i].reply), it.key)
		}
	}
	removals := make([]*request, len(stored))
	for i, it := range stored {
		if it.version.cas == 0 {
			return fmt.Errorf("the source gave no CAS value for the key %.80q", it.key)
		}
		removals[i] = newRequest("md %s b C%d", metaKey(it.key), it.version.cas)
	}
	err := s.MoveFrom.exchange(ctx, removals)
	for i, r := range removals {
		switch {
		case i < copied && r.reply == "EX":
			// Another run would take the copy for the newer of the two.
			err = errors.Join(err, fmt.Errorf("a client wrote %q on the source as it was being copied, so check its value before going on", stored[i].key))
		case r.reply == "HD", r.reply == "NF" && r.uncertain:
			s.tally.Removed++
		case r.done() && r.reply != "NF" && r.reply != "EX":
			err = cmp.Or(err, s.MoveFrom.unexpected(r.reply))
		}
	}
	return err
}
