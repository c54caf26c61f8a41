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
	flags.StringVar((*string)(&s.Work), "work", "get", "get, miss (gets of absent keys), set, mixed (90% get), rget, incr (with -size 0) or delete (with -time 0)")
	flags.IntVar(&s.Conns, "conns", 50, "connections")
	flags.IntVar(&s.InFlight, "in-flight", 1, "requests in flight on each")
	flags.IntVar(&s.Batch, "batch", 1, "keys in each get or rget")
	flags.IntVar(&s.Keys, "keys", 100_000, "different keys")
	flags.IntVar(&s.ValueSize, "size", 100, "bytes in a value; 0 makes counters")
	flags.Float64Var(&s.Zipf, "zipf", 0, "exponent of a Zipf distribution of keys, above 1; 0 is uniform")
	flags.DurationVar(&s.Duration, "time", 5*time.Second, "length of a run; 0 goes through the keys once")
	flags.Float64Var(&s.Rate, "rate", 0, "requests a second, for latency at a fixed rate; 0 is as fast as possible")
	runs := flags.Int("runs", 1, "how many runs to make, one after the other")
	fill := flags.Bool("fill", true, "store every key first")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if *fill {
		if err := load.Fill(ctx, s.Address, s.Keys, s.ValueSize); err != nil {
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
