package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/big"
	"slices"
	"sync"
	"time"
)

// ErrShardedLimit means that a change to several servers, or a count, was given a Limit. No
// server knows how many items the others have met.
var ErrShardedLimit = errors.New("a change to several servers cannot have a limit, nor can a count")

// ShardError is the failure of one of several servers. The others did their part.
type ShardError struct {
	Address string
	Err     error
}

func (e *ShardError) Error() string { return fmt.Sprintf("%s failed: %v", e.Address, e.Err) }
func (e *ShardError) Unwrap() error { return e.Err }

// Shards sends range commands to all the servers among which a proxy, or a
// client's hashing, has spread the keys. Each server has its own snapshot, and
// makes its own change. An error joins a *ShardError for each server that failed.
type Shards struct{ clients []*Client }

// NewShards returns a Shards for the addresses, which are as for New.
func NewShards(addresses []string, options Options) *Shards {
	s := new(Shards)
	for _, address := range addresses {
		s.clients = append(s.clients, New(address, options))
	}
	return s
}

// Clients returns the client of each server, in the order given.
func (s *Shards) Clients() []*Client { return slices.Clone(s.clients) }

// Close closes every client.
func (s *Shards) Close() (err error) {
	for _, c := range s.clients {
		err = errors.Join(err, c.Close())
	}
	return err
}

// fanOut is one command on its way to several servers.
type fanOut struct {
	clients  []*Client
	failures []error
}

// each runs fn for all the servers that have not failed, side by side.
func (f fanOut) each(fn func(i int, c *Client) error) {
	var running sync.WaitGroup
	for i, c := range f.clients {
		if f.failures[i] == nil {
			running.Go(func() { f.fail(i, fn(i, c)) })
		}
	}
	running.Wait()
}

func (f fanOut) fail(i int, err error) {
	if err != nil {
		f.failures[i] = &ShardError{f.clients[i].address, err}
	}
}

// begin refuses two addresses that lead to the same items, which would be changed twice.
func (s *Shards) begin(ctx context.Context) (fanOut, error) {
	f := fanOut{s.clients, make([]error, len(s.clients))}
	if len(s.clients) == 0 {
		return f, errors.New("no server was given")
	}
	stores := make([]string, len(s.clients))
	f.each(func(i int, c *Client) (err error) {
		stores[i], err = c.storeID(ctx)
		return err
	})
	for i, id := range stores {
		if first := slices.Index(stores, id); id != "" && first < i {
			return f, fmt.Errorf("%s and %s are one server, or sites of one group: give only one", s.clients[first].address, s.clients[i].address)
		}
	}
	return f, nil
}

// merge yields the servers' items in key order, or its reverse, and then their failures.
func (f fanOut) merge(items func(int, *Client) iter.Seq2[Item, error], limit uint32, reverse bool, yield func(Item, error) bool) {
	heads, nexts := make([]*Item, len(f.clients)), make([]func() (Item, error, bool), len(f.clients))
	for i, c := range f.clients {
		var stop func()
		nexts[i], stop = iter.Pull2(items(i, c))
		defer stop()
	}
	advance := func(i int, _ *Client) error {
		it, err, more := nexts[i]()
		heads[i] = nil
		if more && err == nil {
			heads[i] = &it
		}
		return err
	}
	f.each(advance)
	for count := uint32(0); limit == 0 || count < limit; count++ {
		first := -1
		for i, head := range heads {
			if head != nil && (first < 0 || (head.Key < heads[first].Key) != reverse) {
				first = i
			}
		}
		if first < 0 {
			break
		}
		if !yield(*heads[first], nil) {
			return
		}
		f.fail(first, advance(first, nil))
	}
	if err := errors.Join(f.failures...); err != nil {
		yield(Item{}, err)
	}
}

// RangeGet is Client.RangeGet over all the servers. Limit counts their items together.
// If some fail, the others' items still come, before the error.
func (s *Shards) RangeGet(ctx context.Context, r Range) iter.Seq2[Item, error] {
	return s.RangeList(ctx, r, Listing{})
}

// RangeList is RangeGet with choices.
func (s *Shards) RangeList(ctx context.Context, r Range, l Listing) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		f, err := s.begin(ctx)
		if err != nil {
			yield(Item{}, err)
			return
		}
		f.merge(func(_ int, c *Client) iter.Seq2[Item, error] { return c.RangeList(ctx, r, l) }, r.Limit, l.Reverse, yield)
	}
}

// spread returns a copy of the change for each server.
func (ch *Change) spread(ctx context.Context) (fanOut, []Change, error) {
	ch.summary = Summary{}
	if ch.r.Limit != 0 && len(ch.shards.clients) > 1 {
		return fanOut{}, nil, ErrShardedLimit
	}
	f, err := ch.shards.begin(ctx)
	parts := make([]Change, len(f.clients))
	for i, c := range f.clients {
		parts[i] = Change{client: c, r: ch.r, request: ch.request}
	}
	return f, parts, err
}

func (ch *Change) sum(parts []Change) {
	for _, part := range parts {
		ch.summary.Changed += part.summary.Changed
		ch.summary.Skipped += part.summary.Skipped
	}
}

func (ch *Change) runOnShards(ctx context.Context) (Summary, error) {
	f, parts, err := ch.spread(ctx)
	if err != nil {
		return Summary{}, err
	}
	f.each(func(i int, _ *Client) error {
		_, err := parts[i].Run(ctx)
		return err
	})
	ch.sum(parts)
	return ch.summary, errors.Join(f.failures...)
}

func (ch *Change) listOnShards(ctx context.Context, yield func(Item, error) bool) {
	f, parts, err := ch.spread(ctx)
	if err != nil {
		yield(Item{}, err)
		return
	}
	f.merge(func(i int, _ *Client) iter.Seq2[Item, error] { return parts[i].Items(ctx) }, 0, false, yield)
	ch.sum(parts)
}

func (s *Shards) adopt(ch *Change) *Change {
	ch.shards = s
	return ch
}

// RangeSet is Client.RangeSet on every server.
func (s *Shards) RangeSet(r Range, value []byte, flags uint32, ttl time.Duration) *Change {
	return s.adopt(new(Client).RangeSet(r, value, flags, ttl))
}

// RangeAppend is Client.RangeAppend on every server.
func (s *Shards) RangeAppend(r Range, value []byte) *Change {
	return s.adopt(new(Client).RangeAppend(r, value))
}

// RangePrepend is Client.RangePrepend on every server.
func (s *Shards) RangePrepend(r Range, value []byte) *Change {
	return s.adopt(new(Client).RangePrepend(r, value))
}

// RangeIncrement is Client.RangeIncrement on every server.
func (s *Shards) RangeIncrement(r Range, delta uint64) *Change {
	return s.adopt(new(Client).RangeIncrement(r, delta))
}

// RangeDecrement is Client.RangeDecrement on every server.
func (s *Shards) RangeDecrement(r Range, delta uint64) *Change {
	return s.adopt(new(Client).RangeDecrement(r, delta))
}

// RangeDelete is Client.RangeDelete on every server.
func (s *Shards) RangeDelete(r Range) *Change { return s.adopt(new(Client).RangeDelete(r)) }

// RangeTouch is Client.RangeTouch on every server.
func (s *Shards) RangeTouch(r Range, ttl time.Duration) *Change {
	return s.adopt(new(Client).RangeTouch(r, ttl))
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
	parts := make([]Totals, len(f.clients))
	f.each(func(i int, c *Client) (err error) {
		parts[i], err = c.RangeCount(ctx, r)
		return err
	})
	all := Totals{Sum: new(big.Int)}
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
