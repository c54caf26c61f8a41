// Bench measures memcache servers. docs/performance.md has the method.
//
//	bench load [flags]                      one load on any server
//	bench compare [flags] [NAME=HOST:PORT]  Cairn beside memcached and other peers
//	bench profile [flags]                   a CPU profile of Cairn, for the compiler
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/compare"
	"github.com/cairn-kv/cairn/bench/internal/load"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) error {
	commands := map[string]func(context.Context, []string) error{"load": runLoad, "compare": runCompare, "profile": runProfile}
	if len(args) == 0 || commands[args[0]] == nil {
		return errors.New(`say "load", "compare" or "profile", with -h for their flags`)
	}
	return commands[args[0]](ctx, args[1:])
}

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
	_ = flags.Parse(args) // it exits at a mistake
	fillGiven := false
	flags.Visit(func(f *flag.Flag) { fillGiven = fillGiven || f.Name == "fill" })
	if *fill && (fillGiven || !s.Work.OnCache()) {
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

func runCompare(ctx context.Context, args []string) (err error) {
	c := compare.Config{Peers: map[string]string{}}
	flags := flag.NewFlagSet("bench compare [flags] [NAME=HOST:PORT]...", flag.ExitOnError)
	flags.StringVar(&c.Cairn, "cairn", "bin/cairn", "Cairn's binary")
	flags.StringVar(&c.Baseline, "baseline", "", "a second `binary` of Cairn, such as the last release, to set beside the first")
	flags.StringVar(&c.Memcached, "memcached", "memcached", "memcached's binary, which also serves as extstore; empty for none")
	flags.StringVar(&c.Dir, "dir", "bin", "where to make the data directories: on a real disk, so that fsync means something")
	flags.IntVar(&c.Rounds, "rounds", 5, "runs of each server for each row")
	flags.DurationVar(&c.Duration, "time", 2*time.Second, "length of a run; one on a full cache is five times as long")
	flags.Float64Var(&c.Scale, "scale", 1, "multiplies the numbers of keys, and the caches' caps and memory")
	flags.Float64Var(&c.Warm, "warm", 3, "requests that warm a full cache, for each item that its cap holds")
	flags.StringVar(&c.Chart, "chart", "", "write the ratios to this SVG `file`")
	only := flags.String("only", "", "run the rows whose names match this `regexp`")
	_ = flags.Parse(args) // it exits at a mistake
	if c.Only, err = regexp.Compile(*only); err != nil {
		return err
	}
	for _, peer := range flags.Args() {
		name, address, ok := strings.Cut(peer, "=")
		if !ok {
			return fmt.Errorf("the peer %q is not NAME=HOST:PORT", peer)
		}
		c.Peers[name] = address
	}
	return compare.Run(ctx, c)
}

func runProfile(ctx context.Context, args []string) error {
	c := compare.Config{Dir: "bin", Duration: 2 * time.Second}
	flags := flag.NewFlagSet("bench profile [flags] > FILE", flag.ExitOnError)
	flags.StringVar(&c.Cairn, "cairn", "bin/cairn", "Cairn's binary")
	_ = flags.Parse(args) // it exits at a mistake
	return compare.Profile(ctx, c)
}
