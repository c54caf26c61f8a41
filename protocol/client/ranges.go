package client

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"math/big"
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/packet"
)

// Range is the keys from Start up to End, in byte order. Start is included and
// End is not, unless the switches say otherwise. An empty Start or End is no
// bound, so the zero Range is every key.
type Range struct {
	Start, End   string
	ExcludeStart bool
	IncludeEnd   bool

	// Limit is the most items to read or change. Zero is no limit.
	Limit uint32
}

// Prefix returns the range of the keys that begin with prefix.
func Prefix(prefix string) Range {
	end := []byte(prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
	}
	return Range{Start: prefix, End: string(end)}
}

// storeID returns the ID of the server's store, or "" if it does not say. It fails unless the server is Cairn.
func (c *Client) storeID(ctx context.Context) (string, error) {
	brief, cancel := context.WithTimeout(ctx, c.options.DialTimeout)
	defer cancel()
	settings, err := c.Stats(brief, "settings")
	if err == nil && settings["range_limit"] == "" {
		err = fmt.Errorf("server %s: %w", c.address, ErrNotCairn)
	} else if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = fmt.Errorf("server %s: no answer in %v", c.address, c.options.DialTimeout)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = fmt.Errorf("%w (a proxy does that: range commands go to the servers behind it)", err)
	}
	c.hasRanges.Store(err == nil)
	return settings["store_id"], err
}

func (c *Client) doRange(ctx context.Context, r Range, req request, flags uint8, visit func(response) bool) (response, error) {
	if len(r.Start) > maxKeySize || len(r.End) > maxKeySize {
		return response{}, ErrBadKey
	}
	if !r.ExcludeStart {
		flags |= packet.IncludeStart
	}
	if r.IncludeEnd {
		flags |= packet.IncludeEnd
	}
	header := packet.RangeHeader{EndSize: uint16(len(r.End)), Flags: flags, Limit: r.Limit}
	req.key, req.uncounted = r.Start, len(r.End)
	req.extras = append(append(header.Append(nil), r.End...), req.extras...)
	return c.doCairn(ctx, req, visit)
}

// doCairn is do for a command that only Cairn has. It first asks, once, whether the server has
// range commands. memcached does not refuse one: it waits for ever.
func (c *Client) doCairn(ctx context.Context, req request, visit func(response) bool) (response, error) {
	if !c.hasRanges.Load() {
		if _, err := c.storeID(ctx); err != nil {
			return response{}, err
		}
	}
	last, err := c.do(ctx, req, visit)
	if isUnknownCommand(err) {
		err = fmt.Errorf("the server's release of Cairn is too old for this command: %w", err)
	}
	return last, err
}

// Listing says how RangeList reads.
type Listing struct {
	Reverse  bool // from the range's end backwards
	KeysOnly bool // leave the values out, so that the server need not read them
}

// RangeGet reads the items in r from one snapshot, in key order. They are
// streamed, so the range may be of any size. An error is the last thing yielded.
func (c *Client) RangeGet(ctx context.Context, r Range) iter.Seq2[Item, error] {
	return c.RangeList(ctx, r, Listing{})
}

// RangeList is RangeGet with choices.
func (c *Client) RangeList(ctx context.Context, r Range, l Listing) iter.Seq2[Item, error] {
	req, flags := request{opcode: packet.RangeGet}, uint8(packet.Detailed)
	if l.Reverse {
		req.opcode = packet.RangeGetReverse
	}
	if l.KeysOnly {
		flags |= packet.NoValues
	}
	return func(yield func(Item, error) bool) {
		_, err := c.doRange(ctx, r, req, flags, func(found response) bool {
			it := found.listed()
			if l.KeysOnly {
				it.Value = nil // release 0.1.0 sends it
			}
			return yield(it, nil)
		})
		if err != nil {
			yield(Item{}, err)
		}
	}
}

func (r response) listed() Item {
	it := r.item(string(r.key))
	it.Size = len(it.Value)
	if len(r.extras) == packet.DetailsSize {
		if expiry := int64(binary.BigEndian.Uint64(r.extras[4:])); expiry != 0 {
			it.Expiry = time.UnixMilli(expiry)
		}
		it.Size = int(binary.BigEndian.Uint32(r.extras[12:]))
	}
	return it
}

// Change is a change to every item in a range. Making one does nothing: it is
// sent by each call of Run, and each loop over Items. Once the server has begun
// it, it reaches every key exactly once, whatever becomes of the client.
type Change struct {
	client  *Client
	shards  *Shards // in place of client
	r       Range
	request request
	summary Summary
}

// Summary counts the items that a Change met.
type Summary struct {
	Changed uint64

	// Skipped items were left alone, because they are not numbers or would
	// have grown too large.
	Skipped uint64
}

// RangeSet replaces each item's value, flags and lifetime.
func (c *Client) RangeSet(r Range, value []byte, flags uint32, ttl time.Duration) *Change {
	return &Change{client: c, r: r, request: request{opcode: packet.RangeSet, value: value, extras: itemExtras(flags, ttl)}}
}

// RangeAppend adds bytes after each item's value.
func (c *Client) RangeAppend(r Range, value []byte) *Change {
	return &Change{client: c, r: r, request: request{opcode: packet.RangeAppend, value: value}}
}

// RangePrepend adds bytes before each item's value.
func (c *Client) RangePrepend(r Range, value []byte) *Change {
	return &Change{client: c, r: r, request: request{opcode: packet.RangePrepend, value: value}}
}

// RangeIncrement adds to each counter.
func (c *Client) RangeIncrement(r Range, delta uint64) *Change {
	return &Change{client: c, r: r, request: request{opcode: packet.RangeIncrement, extras: countExtras(delta)}}
}

// RangeDecrement subtracts from each counter.
func (c *Client) RangeDecrement(r Range, delta uint64) *Change {
	return &Change{client: c, r: r, request: request{opcode: packet.RangeDecrement, extras: countExtras(delta)}}
}

// RangeDelete removes each item.
func (c *Client) RangeDelete(r Range) *Change {
	return &Change{client: c, r: r, request: request{opcode: packet.RangeDelete}}
}

// RangeTouch gives each item a new lifetime, and keeps its version.
func (c *Client) RangeTouch(r Range, ttl time.Duration) *Change {
	return &Change{client: c, r: r, request: request{opcode: packet.RangeTouch, extras: appendTTL(nil, ttl)}}
}

// Run makes the change without listing the items. If some of a Shards' servers
// fail, the Summary counts the others' items.
func (ch *Change) Run(ctx context.Context) (Summary, error) {
	if ch.shards != nil {
		return ch.runOnShards(ctx)
	}
	quiet := ch.request
	quiet.opcode++ // each quiet opcode follows its loud one
	err := ch.send(ctx, quiet, ignore)
	return ch.summary, err
}

// Items makes the change, and yields each changed item's key and version, and a
// counter's new value, or for RangeReset its old one. Leaving the loop early does not stop the change. An
// error is the last thing yielded.
func (ch *Change) Items(ctx context.Context) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		if ch.shards != nil {
			ch.listOnShards(ctx, yield)
			return
		}
		err := ch.send(ctx, ch.request, func(changed response) bool {
			it := changed.item(string(changed.key))
			if len(it.Value) == 8 {
				it.Value = strconv.AppendUint(nil, binary.BigEndian.Uint64(it.Value), 10)
			}
			return yield(it, nil)
		})
		if err != nil {
			yield(Item{}, err)
		}
	}
}

// Summary returns the counts of the latest loop over Items that ran to its end.
func (ch *Change) Summary() Summary { return ch.summary }

func (ch *Change) send(ctx context.Context, req request, visit func(response) bool) error {
	ch.summary = Summary{}
	last, err := ch.client.doRange(ctx, ch.r, req, packet.Summarise, visit)
	if err != nil || last.Magic == 0 { // visit stopped early
		return err
	}
	ch.summary, err = last.summary()
	return err
}

func (r response) summary() (Summary, error) {
	if len(r.value) != packet.SummarySize {
		return Summary{}, errors.New("the change was made, but the server did not count it")
	}
	return Summary{binary.BigEndian.Uint64(r.value), binary.BigEndian.Uint64(r.value[8:])}, nil
}

// Totals describes the items in a range.
type Totals struct {
	Items, Bytes uint64 // Bytes is that of their values

	// Counters is how many of them Increment would accept, and Sum is the exact sum of those.
	Counters uint64
	Sum      *big.Int
}

// RangeCount adds up the items in r, in one snapshot.
func (c *Client) RangeCount(ctx context.Context, r Range) (Totals, error) {
	last, err := c.doRange(ctx, r, request{opcode: packet.RangeCount}, 0, ignore)
	if err != nil {
		return Totals{}, err
	}
	if len(last.value) != packet.TotalsSize {
		return Totals{}, errors.New("the server's totals are malformed")
	}
	number := func(i int) uint64 { return binary.BigEndian.Uint64(last.value[8*i:]) }
	return Totals{number(0), number(1), number(2), new(big.Int).SetBytes(last.value[24:])}, nil
}

// RangeReset sets each counter to 0, and keeps its flags and lifetime. Change.Items yields the value that
// each had, so no increment goes uncounted. If the caller or the server dies meanwhile, the values not
// yet read are lost. RangeDrain loses none.
func (c *Client) RangeReset(r Range) *Change {
	return &Change{client: c, r: r, request: request{opcode: packet.RangeReset}}
}

// RangeDrain resets the counters under prefix. In the same step it adds each old value to the counter whose
// key has into in place of prefix, which it makes if need be, with no expiry. It passes over counters at 0.
// It skips those whose destination has too long a key, is no counter, or would reach 2^64. Neither prefix
// may begin with the other. It is safe to repeat after any error.
func (c *Client) RangeDrain(ctx context.Context, prefix, into string) (Summary, error) {
	if badKey(prefix) || badKey(into) {
		return Summary{}, ErrBadKey
	}
	last, err := c.doCairn(ctx, request{opcode: packet.RangeDrain, key: prefix, value: []byte(into)}, ignore)
	if err != nil {
		return Summary{}, err
	}
	return last.summary()
}
