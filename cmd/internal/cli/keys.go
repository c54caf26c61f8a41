package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

// exitMiss is the status of a command whose key has no item.
const exitMiss = 3

// missError is the failure of a command whose key has no item.
type missError struct{ key string }

func (e missError) Error() string { return fmt.Sprintf("no item has the key %q", e.key) }

const missHelp = "\n\nThe exit status is 3 if the key has no item, and 1 after any other failure."

// call is one run of a command that talks to one server.
type call struct {
	ctx    context.Context
	client *client.Client
	args   []string
	stdin  io.Reader
	*printer
}

// withServer completes cmd. If it is keyed, its first argument is a key.
func withServer(cmd *cobra.Command, keyed bool, run func(*call) error) *cobra.Command {
	var r remote
	cmd.Flags().SortFlags = false
	r.addFlags(cmd.Flags())
	cmd.Flags().Lookup("server").Usage = "the server's `HOST:PORT` or Unix socket path; or set " + config.ServerVariable
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if keyed && !store.ValidKey([]byte(args[0])) {
			return usagef("KEY must be 1 to %d bytes, and is %d", store.MaxKeySize, len(args[0]))
		}
		if len(r.addresses()) > 1 {
			return usagef("%s takes one server, since only your clients know which shard has a key", cmd.CommandPath())
		}
		servers, err := r.connect(cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		c := &call{cmd.Context(), clientsOf(servers)[0], args, cmd.InOrStdin(), newPrinter(cmd.OutOrStdout(), false, false)}
		if err = run(c); keyed && errors.Is(err, client.ErrNotFound) {
			err = missError{args[0]}
		}
		return errors.Join(err, c.Flush(), servers.Close())
	}
	return cmd
}

func newGet() *cobra.Command {
	return withServer(&cobra.Command{
		Use: "get KEY", Short: "Print one item's value", Args: argumentCount(1, 1),
		Long: "Print an item's value. In a pipe or a file it is exactly the stored bytes. On a\nterminal, unprintable bytes are escaped and a line end follows." + missHelp,
	}, true, func(c *call) error {
		it, err := c.client.Get(c.ctx, c.args[0])
		if err == nil && c.terminal {
			c.printf("%s\n", c.text(string(it.Value)))
		} else if err == nil {
			_, err = c.Write(it.Value)
		}
		return err
	})
}

func newSet() *cobra.Command {
	var it client.Item
	cmd := withServer(&cobra.Command{
		Use: "set KEY [VALUE]", Short: "Store one item", Args: argumentCount(1, 2),
		Long: "Store an item. Without VALUE, its value is all of standard input, exactly.",
	}, true, func(c *call) (err error) {
		if it.Key = c.args[0]; len(c.args) == 2 {
			it.Value = []byte(c.args[1])
		} else if it.Value, err = readValue(c); err != nil {
			return err
		}
		_, err = c.client.Set(c.ctx, it)
		return err
	})
	cmd.Flags().Uint32Var(&it.Flags, "flags", 0, "set the item's flags to `NUMBER`")
	addTTLFlag(cmd, &it.TTL, "expire the item after `DURATION`, such as 90 (seconds), 15m or 48h (default never)")
	return cmd
}

func addTTLFlag(cmd *cobra.Command, ttl *time.Duration, help string) {
	cmd.Flags().Func("ttl", help, func(text string) (err error) {
		*ttl, err = config.ParseDuration(text)
		return err
	})
}

// readValue reads no more than the server would take.
func readValue(c *call) ([]byte, error) {
	limit, err := itemSizeLimit(c.ctx, c.client)
	if err != nil {
		return nil, err
	}
	value, err := io.ReadAll(io.LimitReader(c.stdin, int64(limit)+1))
	if len(value) > limit {
		return nil, fmt.Errorf("%w: the server takes up to %d bytes", client.ErrTooLarge, limit)
	}
	return value, err
}

func newDelete() *cobra.Command {
	return withServer(&cobra.Command{
		Use: "delete KEY", Short: "Remove one item", Long: "Remove an item." + missHelp, Args: argumentCount(1, 1),
	}, true, func(c *call) error { return c.client.Delete(c.ctx, c.args[0]) })
}

func newIncr() *cobra.Command {
	return newArithmetic("incr", "Add DELTA, by default 1, to one counter", (*client.Client).Increment)
}

func newDecr() *cobra.Command {
	return newArithmetic("decr", "Subtract DELTA, by default 1, from one counter", (*client.Client).Decrement)
}

func newArithmetic(name, short string, change func(*client.Client, context.Context, string, uint64) (uint64, error)) *cobra.Command {
	return withServer(&cobra.Command{
		Use: name + " KEY [DELTA]", Short: short, Long: short + ", and print its new value." + missHelp, Args: argumentCount(1, 2),
	}, true, func(c *call) error {
		delta, err := parseDelta(c.args[1:])
		if err != nil {
			return err
		}
		n, err := change(c.client, c.ctx, c.args[0], delta)
		if err == nil {
			c.printf("%d\n", n)
		}
		return err
	})
}

// parseDelta reads the argument DELTA, if there is one.
func parseDelta(args []string) (uint64, error) {
	if len(args) == 0 {
		return 1, nil
	}
	delta, err := strconv.ParseUint(args[0], 10, 64)
	if err != nil {
		return 0, usagef("DELTA %q is not a whole number below 2^64", args[0])
	}
	return delta, nil
}

func newStats() *cobra.Command {
	var asJSON bool
	cmd := withServer(&cobra.Command{
		Use: "stats [GROUP]", Short: "Print a server's statistics", Args: argumentCount(0, 1),
		Long: "Print a server's statistics, each as its name, a tab and its value. GROUP is\nanother group of them, such as settings, items or rep.",
	}, false, func(c *call) error {
		group := append(c.args, "")[0]
		stats, err := c.client.Stats(c.ctx, group)
		if errors.Is(err, client.ErrNotFound) {
			return fmt.Errorf("the server has no statistics called %q", group)
		} else if err != nil {
			return err
		}
		c.json = asJSON
		c.stats(slices.Sorted(maps.Keys(stats)), stats)
		return nil
	})
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object, whose values are strings")
	return cmd
}
