package client

import (
	"context"
	"encoding/binary"
	"errors"
	"math/big"

	"github.com/cairn-kv/cairn/protocol/internal/packet"
)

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
	if err := c.checkRanges(ctx); err != nil {
		return Summary{}, err
	}
	last, err := c.do(ctx, request{opcode: packet.RangeDrain, key: prefix, value: []byte(into)}, ignore)
	if err != nil {
		return Summary{}, explainUnknown(err)
	}
	return last.summary()
}

// ErrShardedDrain means that a drain was sent to several servers. Each would keep the totals for its own
// counters, under keys that clients look for on other servers.
var ErrShardedDrain = errors.New("a drain cannot span several servers, because a counter and its destination may belong to different ones")

// RangeCount is Client.RangeCount over all the servers. If some fail, it counts the others' items.
func (s *Shards) RangeCount(ctx context.Context, r Range) (Totals, error) {
	if r.Limit != 0 && len(s.clients) > 1 {
		return Totals{}, ErrShardedLimit
	}
	f, err := s.begin(ctx)
	if err != nil {
		return Totals{}, err
	}
	parts, all := make([]Totals, len(f.clients)), Totals{Sum: new(big.Int)}
	f.each(func(i int, c *Client) (err error) {
		parts[i], err = c.RangeCount(ctx, r)
		return err
	})
	for _, part := range parts {
		if part.Sum != nil {
			all = Totals{all.Items + part.Items, all.Bytes + part.Bytes, all.Counters + part.Counters, all.Sum.Add(all.Sum, part.Sum)}
		}
	}
	return all, errors.Join(f.failures...)
}

// RangeReset is Client.RangeReset on every server.
func (s *Shards) RangeReset(r Range) *Change { return s.adopt(new(Client).RangeReset(r)) }

// RangeDrain is Client.RangeDrain if there is one server, and otherwise returns ErrShardedDrain.
func (s *Shards) RangeDrain(ctx context.Context, prefix, into string) (Summary, error) {
	if len(s.clients) != 1 {
		return Summary{}, ErrShardedDrain
	}
	return s.clients[0].RangeDrain(ctx, prefix, into)
}
