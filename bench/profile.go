package main

import (
	"context"
	"flag"
	"os"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/compare"
)

func runProfile(ctx context.Context, args []string) error {
	c := compare.Config{Dir: "bin", Duration: 2 * time.Second, Out: os.Stdout}
	flags := flag.NewFlagSet("bench profile [flags] > FILE", flag.ExitOnError)
	flags.StringVar(&c.Cairn, "cairn", "bin/cairn", "Cairn's binary")
	if err := flags.Parse(args); err != nil {
		return err
	}
	return compare.Profile(ctx, c)
}
