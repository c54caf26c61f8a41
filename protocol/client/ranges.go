package client

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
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

// checkRanges asks once whether the server has range commands. memcached does
// not refuse one: it waits for ever.
func (c *Client) checkRanges(ctx context.Context) error {
	if c.hasRanges.Load() {
		return nil
	}
	_, err := c.storeID(ctx)
	return err
}

// storeID returns what tells the server's items from any other's, if it says.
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
	if err := c.checkRanges(ctx); err != nil {
		return response{}, err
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
	return c.do(ctx, req, visit)
}

// RangeGet reads the items in r from one snapshot, in key order. They are
// streamed, so the range may be of any size. An error is the last thing yielded.
func (c *Client) RangeGet(ctx context.Context, r Range) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		_, err := c.doRange(ctx, r, request{opcode: packet.RangeGet}, 0, func(found response) bool {
			return yield(found.item(string(found.key)), nil)
		})
		if err != nil {
			yield(Item{}, err)
		}
	}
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

// Run makes the change without listing the items. If some of a Shards' servers
// fail, the Summary counts the others' items.
func (ch *Change) Run(ctx context.Context) (Summary, error) {
	if ch.shards != nil {
		return ch.runOnShards(ctx)
	}
	quiet := ch.request
	quiet.opcode++
	err := ch.send(ctx, quiet, ignore)
	return ch.summary, err
}

// Items makes the change, and yields each changed item's key and version, and a
// counter's new value. Leaving the loop early does not stop the change. An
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
	if len(last.value) != packet.SummarySize {
		return errors.New("the change was made, but the server did not count it")
	}
	ch.summary = Summary{binary.BigEndian.Uint64(last.value), binary.BigEndian.Uint64(last.value[8:])}
	return nil
}
