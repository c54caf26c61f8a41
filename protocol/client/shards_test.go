package client_test

import (
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cairn-kv/cairn/protocol/client"
)

func listed(items iter.Seq2[client.Item, error]) (lines []string, err error) {
	for it, err := range items {
		if err != nil {
			return lines, err
		}
		lines = append(lines, it.Key+"="+string(it.Value))
	}
	return lines, nil
}

func TestShardsAnswerAsOneServerDoes(t *testing.T) {
	t.Parallel()
	ctx, random, whole := t.Context(), rand.New(rand.NewPCG(1, 0)), connect(t)
	var addresses [3]string
	var stops [3]func()
	for i := range addresses {
		addresses[i], stops[i] = serve(t, t.TempDir(), "127.0.0.1:0")
	}
	shards := client.NewShards(addresses[:], client.Options{})
	defer func() { must(t, shards.Close()) }()
	key := func() string { return fmt.Sprint(random.IntN(300)) }

	for round := range 60 {
		for range 5 {
			it := client.Item{Key: key(), Value: []byte([]string{"1", "70", "text"}[random.IntN(3)])}
			_, err := whole.Set(ctx, it)
			must(t, err)
			_, err = shards.Clients()[int(it.Key[len(it.Key)-1])%len(addresses)].Set(ctx, it)
			must(t, err)
		}
		r, tail := client.Range{Start: key(), End: key(), ExcludeStart: round%2 == 0, IncludeEnd: round%3 == 0}, []byte("0")
		changes := [][2]*client.Change{
			{whole.RangeSet(r, tail, 0, 0), shards.RangeSet(r, tail, 0, 0)},
			{whole.RangeAppend(r, tail), shards.RangeAppend(r, tail)},
			{whole.RangePrepend(r, tail), shards.RangePrepend(r, tail)},
			{whole.RangeIncrement(r, 3), shards.RangeIncrement(r, 3)},
			{whole.RangeDecrement(r, 2), shards.RangeDecrement(r, 2)},
			{whole.RangeDelete(r), shards.RangeDelete(r)},
		}[round%6]
		var outcomes [2]string
		for i, change := range changes {
			if round/6%2 == 0 {
				outcomes[i] = fmt.Sprint(change.Run(ctx))
			} else {
				outcomes[i] = fmt.Sprint(listed(change.Items(ctx))) + fmt.Sprint(change.Summary())
			}
		}
		r = client.Range{Start: key(), Limit: random.Uint32N(20)}
		if got, want := outcomes[1]+fmt.Sprint(listed(shards.RangeGet(ctx, r))), outcomes[0]+fmt.Sprint(listed(whole.RangeGet(ctx, r))); got != want {
			t.Fatalf("round %d: the shards gave %s, want %s", round, got, want)
		}
	}

	_, err := shards.RangeDelete(client.Range{Limit: 1}).Run(ctx)
	is(t, err, client.ErrShardedLimit)
	before, err := listed(shards.RangeGet(ctx, client.Range{}))
	must(t, err)
	lost, err := listed(shards.Clients()[1].RangeGet(ctx, client.Range{}))
	must(t, err)
	stops[1]()
	left, err := listed(shards.RangeGet(ctx, client.Range{}))
	want := slices.DeleteFunc(before, func(line string) bool { return slices.Contains(lost, line) })
	if failed := new(client.ShardError); !errors.As(err, &failed) || failed.Address != addresses[1] || len(lost) == 0 || !slices.Equal(left, want) {
		t.Errorf("with %s stopped, a read gave %q and %v, want %q", addresses[1], left, err, want)
	}
}
