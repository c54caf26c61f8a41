// Bench measures memcache servers. docs/performance.md has the method.
//
//	bench load [flags]                      one load on any server
//	bench compare [flags] [NAME=HOST:PORT]  Cairn beside memcached and other peers
//	bench profile [flags]                   a CPU profile of Cairn, for the compiler
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	switch {
	case len(args) > 0 && args[0] == "load":
		return runLoad(ctx, args[1:])
	case len(args) > 0 && args[0] == "compare":
		return runCompare(ctx, args[1:])
	case len(args) > 0 && args[0] == "profile":
		return runProfile(ctx, args[1:])
	}
	return errors.New(`say "load", "compare" or "profile", with -h for their flags`)
}
