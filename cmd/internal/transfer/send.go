package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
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

// Delivery says how an Import goes to a running server.
type Delivery struct {
	To *Target

	// MoveFrom, if set, is the server that the source reads. Its items are removed once
	// To has their keys on another server. The Import must keep existing items.
	MoveFrom *Target

	// Refused is told of each item that To cannot hold.
	Refused func(key []byte, reason string)
}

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
	Delivery
	tally      Tally
	batch      []*outgoing
	bytes      int
	maxExptime int64 // of the target, or 0 until it matters
}

// Send stores the items in a running server. The Tally holds after a failure too.
func (i Import) Send(ctx context.Context, d Delivery) (Tally, error) {
	if d.MoveFrom != nil && !d.MoveFrom.traits.cairn {
		return Tally{}, errors.New("items can be moved only from a Cairn server: copy them with --keep-existing instead")
	}
	s := &sender{Import: i, Delivery: d}
	var failure error
	err := i.Source(func(c *store.Change) error {
		if failure = s.add(ctx, c); failure == nil && (len(s.batch) >= batchItems || s.bytes >= batchBytes) {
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
	var encoded []byte
	if isBinary(c.Key) {
		// memcached's limit on a key applies to its base64.
		encoded = base64.StdEncoding.AppendEncode(nil, c.Key)
		if can := s.To.traits; !can.meta || !can.cairn && len(encoded) > store.MaxKeySize {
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
	if encoded != nil {
		text = fmt.Appendf(text, "ms %s %d b F%d T%d M%c\r\n", encoded, len(c.Value), c.Flags, it.sentAs, mode)
	} else {
		text = fmt.Appendf(text, "%s %s %d %d %d\r\n", verb, c.Key, c.Flags, it.sentAs, len(c.Value))
	}
	it.text = append(append(text, c.Value...), "\r\n"...)
	s.batch, s.bytes = append(s.batch, it), s.bytes+len(it.text)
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
	touch, get := &request{text: fmt.Appendf(nil, "touch %s %d\r\n", key, int64(wrapsTo1970))}, newGet([]byte(key))
	for _, r := range []*request{{text: fmt.Appendf(nil, "set %s 0 60 1\r\nx\r\n", key)}, touch, get, {text: fmt.Appendf(nil, "delete %s\r\n", key)}} {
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

// skipExisting settles each ms whose key has an item. memcached, and a Cairn that evicts,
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
			asked, gets = append(asked, it), append(gets, &request{text: fmt.Appendf(nil, "mg %s b\r\n", base64.StdEncoding.EncodeToString(it.key))})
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
		if !it.settled() {
			requests = append(requests, &it.request)
		}
	}
	err := s.To.exchange(ctx, requests)
	var stored, kept []*outgoing
	for _, it := range s.batch {
		switch {
		case it.reply == "STORED", it.reply == "HD":
			stored = append(stored, it)
			s.countStored(it)
		case s.KeepExisting && (it.reply == "NOT_STORED" || it.reply == "NS"):
			if kept = append(kept, it); it.uncertain {
				s.tally.Uncertain++ // what is there may be its own first copy
			} else {
				s.tally.Kept++
			}
		case isTooLarge(it.reply):
			s.refuseAsTooLarge(it.key, it.size-len(it.key))
		case it.reply == cutOffByProxy:
			s.refuse(it.key, fmt.Sprintf("the proxy failed on it %d times, as it does if a value (here %d bytes) is too large for the server", maxCutOffs, it.size-len(it.key)))
		case it.settled():
			err = cmp.Or(err, fmt.Errorf("%w for the key %.80q", s.To.answered(it.reply), it.key))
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

func (s *sender) countStored(it *outgoing) {
	s.tally.Items, s.tally.Bytes = s.tally.Items+1, s.tally.Bytes+uint64(it.size)
	switch it.sentAs {
	case it.exptime:
	case 0:
		s.tally.Unending++
	default:
		s.tally.Shortened++
	}
}
