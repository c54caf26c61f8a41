package main

import (
	"context"
	"flag"
	"fmt"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

func runLoad(ctx context.Context, args []string) error {
	var s load.Spec
	flags := flag.NewFlagSet("bench load", flag.ExitOnError)
	flags.StringVar(&s.Address, "server", "127.0.0.1:11211", "the server's `HOST:PORT`; its keys that begin with "+load.KeyPrefix+" are overwritten")
	flags.StringVar(&s.Dialect, "dialect", "text", "text, meta, binary or udp")
	flags.StringVar((*string)(&s.Work), "work", "get", "get, miss (gets of absent keys), set, mixed (90% get), rget, incr (with -size 0), delete (with -time 0),\n"+
		"look-aside (get, and set on a miss) or commands (with -mix)")
	flags.Func("mix", "`weights` of get, set, add, cas (after a gets) and incr, such as get=63,set=37", func(text string) (err error) {
		s.Mix, err = load.ParseMix(text)
		return err
	})
	flags.IntVar(&s.Conns, "conns", 50, "connections")
	flags.IntVar(&s.InFlight, "in-flight", 1, "requests in flight on each")
	flags.IntVar(&s.Batch, "batch", 1, "keys in each get or rget")
	flags.IntVar(&s.Keys, "keys", 100_000, "different keys")
	flags.IntVar(&s.ValueSize, "size", 100, "bytes in a value; 0 makes counters")
	flags.BoolVar(&s.MixedSizes, "mixed-sizes", false, "give each key its own size of value: median 4 KB, mean 33 KB, at most 1 MB")
	flags.BoolVar(&s.JSON, "json", false, "make values that compress as JSON does, in place of random text")
	flags.IntVar(&s.KeySize, "key-size", 13, "bytes in a key")
	flags.IntVar(&s.Expiry, "expiry", 0, "`seconds` that a stored item lives; 0 is for ever")
	flags.Float64Var(&s.Zipf, "zipf", 0, "exponent of a Zipf distribution of keys, such as 0.8; 0 is uniform")
	flags.DurationVar(&s.Duration, "time", 5*time.Second, "length of a run; 0 goes through the keys once")
	flags.IntVar(&s.Draws, "draws", 0, "end a run after this many keys; with -time 0 it then has no other limit")
	flags.BoolVar(&s.Shuffled, "shuffle", false, "with -time 0, go through the keys in random order")
	flags.Float64Var(&s.Rate, "rate", 0, "requests a second, for latency at a fixed rate; 0 is as fast as possible")
	runs := flags.Int("runs", 1, "how many runs to make, one after the other")
	fill := flags.Bool("fill", true, "store every key first, in random order; look-aside and commands do so only if this is given")
	if err := flags.Parse(args); err != nil {
		return err
	}
	filled := !s.Work.OnCache()
	flags.Visit(func(f *flag.Flag) {
		if f.Name == "fill" {
			filled = *fill
		}
	})
	if filled {
		if err := load.Fill(ctx, s.Address, s); err != nil {
			return err
		}
	}
	for i := 0; i < *runs && ctx.Err() == nil; i++ {
		result, err := load.Run(ctx, s)
		if err != nil {
			return err
		}
		fmt.Println(result)
	}
	return nil
}
