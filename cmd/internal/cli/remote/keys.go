package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

// MissError is the failure of a command whose key has no item.
type MissError struct{ key string }

func (e MissError) Error() string { return fmt.Sprintf("no item has the key %q", e.key) }

const missHelp = "\n\nThe exit status is 3 if the key has no item, and 1 after any other failure."

// forOneServer completes cmd. If it is keyed, its first argument is a key.
func (c *call) forOneServer(cmd *cobra.Command, keyed bool, run func(server *client.Client, args []string) error) *cobra.Command {
	cmd.Flags().SortFlags = false
	c.addFlags(cmd.Flags())
	cmd.Flags().Lookup("server").Usage = "the server's `HOST:PORT` or Unix socket path; or set " + config.ServerVariable
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if keyed && !store.ValidKey([]byte(args[0])) {
			return badKey("KEY", args[0])
		}
		if c.sharded() {
			return command.Usagef("%s takes one server, since only your clients know which shard has a key", cmd.CommandPath())
		}
		err := c.run(cmd, func() error { return run(c.clients[0], args) })
		if keyed && errors.Is(err, client.ErrNotFound) {
			return MissError{args[0]}
		}
		return err
	}
	return cmd
}

func badKey(name, key string) error {
	return command.Usagef("%s must be 1 to %d bytes, and is %d", name, store.MaxKeySize, len(key))
}

func newGet() *cobra.Command {
	var c call
	return c.forOneServer(&cobra.Command{
		Use: "get KEY", Short: "Print one item's value", Args: command.ArgumentCount(1, 1),
		Long: "Print an item's value. In a pipe or a file it is exactly the stored bytes. On a\nterminal, unprintable bytes are escaped and a line end follows." + missHelp,
	}, true, func(server *client.Client, args []string) error {
		it, err := server.Get(c.ctx, args[0])
		if err != nil {
			return err
		}
		c.printf("%s", c.text(string(it.Value)))
		if c.terminal {
			c.printf("\n")
		}
		return nil
	})
}

func newSet() *cobra.Command {
	var c call
	var it client.Item
	cmd := &cobra.Command{
		Use: "set KEY [VALUE]", Short: "Store one item", Args: command.ArgumentCount(1, 2),
		Long: "Store an item. Without VALUE, its value is all of standard input, exactly.",
	}
	c.forOneServer(cmd, true, func(server *client.Client, args []string) (err error) {
		it.Key = args[0]
		if len(args) == 2 {
			it.Value = []byte(args[1])
		} else if it.Value, err = c.readValue(cmd.InOrStdin()); err != nil {
			return err
		}
		_, err = server.Set(c.ctx, it)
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
func (c *call) readValue(stdin io.Reader) ([]byte, error) {
	limit, err := c.itemSizeLimit()
	if err != nil {
		return nil, err
	}
	value, err := io.ReadAll(io.LimitReader(stdin, int64(limit)+1))
	if len(value) > limit {
		return nil, fmt.Errorf("%w: the server takes up to %d bytes", client.ErrTooLarge, limit)
	}
	return value, err
}

func newDelete() *cobra.Command {
	var c call
	return c.forOneServer(&cobra.Command{
		Use: "delete KEY", Short: "Remove one item", Long: "Remove an item." + missHelp, Args: command.ArgumentCount(1, 1),
	}, true, func(server *client.Client, args []string) error { return server.Delete(c.ctx, args[0]) })
}

func newArithmetic(name, short string, change func(*client.Client, context.Context, string, uint64) (uint64, error)) *cobra.Command {
	var c call
	return c.forOneServer(&cobra.Command{
		Use: name + " KEY [DELTA]", Short: short, Long: short + ", and print its new value." + missHelp, Args: command.ArgumentCount(1, 2),
	}, true, func(server *client.Client, args []string) error {
		delta, err := parseDelta(args[1:])
		if err != nil {
			return err
		}
		n, err := change(server, c.ctx, args[0], delta)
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
		return 0, command.Usagef("DELTA %q is not a whole number below 2^64", args[0])
	}
	return delta, nil
}

func newStats() *cobra.Command {
	var c call
	cmd := c.forOneServer(&cobra.Command{
		Use: "stats [GROUP]", Short: "Print a server's statistics", Args: command.ArgumentCount(0, 1),
		Long: "Print a server's statistics, each as its name, a tab and its value. GROUP is\nanother group of them, such as settings, items or rep.",
	}, false, func(server *client.Client, args []string) error {
		group := strings.Join(args, "") // there is at most one
		stats, err := server.Stats(c.ctx, group)
		switch {
		case errors.Is(err, client.ErrNotFound):
			return fmt.Errorf("the server has no statistics called %q", group)
		case err != nil:
			return err
		case c.json:
			c.printf("%s\n", asJSON(stats))
			return nil
		}
		for _, name := range slices.Sorted(maps.Keys(stats)) {
			c.printf("%s\t%s\n", c.text(name), c.text(stats[name]))
		}
		return nil
	})
	cmd.Flags().BoolVar(&c.json, "json", false, "print one JSON object, whose values are strings")
	return cmd
}
