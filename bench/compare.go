package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/compare"
)

func runCompare(ctx context.Context, args []string) (err error) {
	c := compare.Config{Peers: map[string]string{}, Out: os.Stdout}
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
	if err := flags.Parse(args); err != nil {
		return err
	}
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
