// Package remote has the commands that talk to a running server: those for one key, the range
// commands, stats, ping and cluster.
package remote

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

// Commands returns the commands of this package.
func Commands() []*cobra.Command {
	return []*cobra.Command{
		newGet(), newSet(), newDelete(), newStats(), newRange(), newCluster(), newPing(),
		newArithmetic("incr", "Add DELTA, by default 1, to one counter", (*client.Client).Increment),
		newArithmetic("decr", "Subtract DELTA, by default 1, from one counter", (*client.Client).Decrement),
	}
}

// group returns a command that only holds others.
func group(use, short string) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Args: command.ArgumentCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
}

// ranger is a client.Client or a client.Shards.
type ranger interface {
	RangeList(context.Context, client.Range, client.Listing) iter.Seq2[client.Item, error]
	RangeCount(context.Context, client.Range) (client.Totals, error)
	RangeDrain(ctx context.Context, prefix, into string) (client.Summary, error)
	RangeReset(client.Range) *client.Change
	RangeTouch(client.Range, time.Duration) *client.Change
	RangeSet(r client.Range, value []byte, flags uint32, ttl time.Duration) *client.Change
	RangeAppend(client.Range, []byte) *client.Change
	RangePrepend(client.Range, []byte) *client.Change
	RangeIncrement(client.Range, uint64) *client.Change
	RangeDecrement(client.Range, uint64) *client.Change
	RangeDelete(client.Range) *client.Change
}

// call is the flags that choose the servers, and one run of a command that talks to them.
type call struct {
	servers []string // each --server
	login   Login
	printer

	// These are set by run.
	ctx     context.Context
	ranges  ranger
	clients []*client.Client // one for each server
}

func (c *call) addFlags(flags *pflag.FlagSet) {
	flags.StringArrayVar(&c.servers, "server", []string{cmp.Or(os.Getenv(config.ServerVariable), "127.0.0.1:"+defaultPort)},
		"the server's `HOST:PORT` or Unix socket path; for shards, list several with commas; or set "+config.ServerVariable)
	c.login.AddFlags(flags)
}

// serverList takes the last --server, as for any flag: an alias may have given an earlier one.
func (c *call) serverList() string { return c.servers[len(c.servers)-1] }

func (c *call) sharded() bool { return len(splitAddresses(c.serverList())) > 1 }

// run makes the clients and the printer for fn.
func (c *call) run(cmd *cobra.Command, fn func() error) error {
	if len(c.servers) > 1 {
		cmd.PrintErrln("cairn: only the last --server counts; for shards, give one with commas")
	}
	addresses, options, err := c.login.Resolve("--server", c.serverList())
	if err != nil {
		return err
	}
	shards := client.NewShards(addresses, options)
	c.ctx, c.ranges, c.clients = cmd.Context(), shards, shards.Clients()
	if len(addresses) == 1 {
		c.ranges = c.clients[0] // whose errors do not speak of other servers
	}
	c.printTo(cmd.OutOrStdout())
	err = fn()
	return errors.Join(err, c.Flush(), shards.Close())
}

// itemSizeLimit returns the least of the servers' limits.
func (c *call) itemSizeLimit() (int, error) {
	least := store.MaxValueSize
	for _, server := range c.clients {
		settings, err := server.Stats(c.ctx, "settings")
		if err != nil {
			return 0, err
		}
		limit, err := strconv.Atoi(settings["item_size_max"])
		if err != nil {
			return 0, fmt.Errorf("the server's item size limit: %w", err)
		}
		least = min(least, limit)
	}
	return least, nil
}

// printer writes for a person or a program. A failure to write shows in Flush, so the
// single writes go unchecked.
type printer struct {
	*bufio.Writer
	json, keysOnly bool
	terminal       bool
}

func (p *printer) printTo(w io.Writer) {
	p.Writer = bufio.NewWriterSize(w, 64<<10)
	p.terminal = command.IsTerminal(w)
}

func (p *printer) printf(format string, args ...any) { _, _ = fmt.Fprintf(p, format, args...) }

// text leaves bytes as they are in a pipe. On a terminal it escapes whatever is
// not printable, as Go would.
func (p *printer) text(s string) string {
	if !p.terminal {
		return s
	}
	return printable.Line(strings.ReplaceAll(s, `\`, `\\`))
}

// items stops at the first failure to write, so that no more is asked of the server.
func (p *printer) items(items iter.Seq2[client.Item, error], show func(client.Item)) error {
	for it, err := range items {
		if err != nil {
			return err
		}
		show(it)
		if _, err := p.Write(nil); err != nil {
			return nil //nolint:nilerr // Flush reports it
		}
	}
	return nil
}

func (p *printer) item(it client.Item) {
	switch {
	case p.json && p.keysOnly:
		p.printf("{%s}\n", client.AppendJSONField(nil, "key", it.Key))
	case p.json:
		p.printf("%s\n", it.AppendJSON(nil))
	case p.keysOnly:
		p.printf("%s\n", p.text(it.Key))
	default:
		p.printf("%s\t%s\n", p.text(it.Key), p.text(string(it.Value)))
	}
}
