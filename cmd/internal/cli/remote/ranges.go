package remote

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

func newRange() *cobra.Command {
	cmd := group("range", "Read or change all the keys in a range")
	cmd.Example = `  cairn range get --prefix stats.
  cairn range reset --prefix stats. --print
  cairn range count --by :
  cairn range incr --from a --to m --include-to 5
  cairn range delete --prefix session: --dry-run`
	cmd.AddCommand(
		newRangeGet(), newRangeCount(), newRangeReset(), newRangeTouch(), newRangeSet(),
		changeOf(store.OpAppend).command("append VALUE", "Add VALUE after each item's value", command.ArgumentCount(1, 1)),
		changeOf(store.OpPrepend).command("prepend VALUE", "Add VALUE before each item's value", command.ArgumentCount(1, 1)),
		changeOf(store.OpIncr).command("incr [DELTA]", "Add DELTA, by default 1, to each counter", command.ArgumentCount(0, 1)),
		changeOf(store.OpDecr).command("decr [DELTA]", "Subtract DELTA, by default 1, from each counter, stopping at 0", command.ArgumentCount(0, 1)),
		changeOf(store.OpDelete).command("delete", "Remove each item", noKeyArgument),
	)
	return cmd
}

// rangeCall is a call with the flags that all range commands share.
type rangeCall struct {
	call
	prefix string
	keys   client.Range // runOnRange adds the prefix's bounds
	all    bool
}

func (c *rangeCall) addFlags(flags *pflag.FlagSet) {
	flags.SortFlags = false
	c.call.addFlags(flags)
	flags.StringVar(&c.prefix, "prefix", "", "select the keys that begin with `P`")
	flags.StringVar(&c.keys.Start, "from", "", "select the keys from `KEY` on, including that key")
	flags.StringVar(&c.keys.End, "to", "", "select the keys before `KEY`")
	flags.BoolVar(&c.keys.ExcludeStart, "exclude-from", false, "leave the --from key out of the range")
	flags.BoolVar(&c.keys.IncludeEnd, "include-to", false, "include the --to key in the range")
	flags.BoolVar(&c.all, "all", false, "select every key; required for a change that has no bounds")
	flags.Uint32Var(&c.keys.Limit, "limit", 0, "read or change at most `N` items; 0 is no limit")
	flags.BoolVar(&c.json, "json", false, "print one JSON object on each line")
	flags.BoolVar(&c.keysOnly, "keys-only", false, "print only keys; for a change, list the keys changed")
}

// runOnRange checks the flags, and runs fn with the range that they describe in c.keys.
func (c *rangeCall) runOnRange(cmd *cobra.Command, isChange bool, fn func() error) error {
	r := c.keys
	// An empty bound is most likely an unset shell variable, and would widen the range.
	for name, value := range map[string]string{"prefix": c.prefix, "from": r.Start, "to": r.End} {
		if cmd.Flags().Changed(name) && !store.ValidKey([]byte(value)) {
			return badKey("--"+name, value)
		}
	}
	bounded := c.prefix != "" || r.Start != "" || r.End != ""
	switch {
	case c.prefix != "" && (r.Start != "" || r.End != ""):
		return command.Usagef("give either --prefix or --from and --to, not both")
	case r.ExcludeStart && r.Start == "":
		return command.Usagef("--exclude-from needs --from")
	case r.IncludeEnd && r.End == "":
		return command.Usagef("--include-to needs --to")
	case c.all && bounded:
		return command.Usagef("--all cannot go with --prefix, --from or --to")
	case isChange && !bounded && !c.all:
		return command.Usagef("this would change every item: give --prefix, --from or --to, or else --all")
	case isChange && r.Limit != 0 && c.sharded():
		return command.Usage(client.ErrShardedLimit)
	case c.prefix != "":
		c.keys = client.Prefix(c.prefix)
		c.keys.Limit = r.Limit
	}
	return c.run(cmd, fn)
}

func noKeyArgument(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return command.Usagef("unexpected argument %q; choose the keys with --prefix, or --from and --to", args[0])
	}
	return nil
}

func newRangeGet() *cobra.Command {
	var c rangeCall
	var reverse bool
	cmd := &cobra.Command{
		Use: "get", Short: "Print each item's key, a tab and its value", Args: noKeyArgument,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return c.runOnRange(cmd, false, func() error {
				return c.items(c.ranges.RangeList(c.ctx, c.keys, client.Listing{Reverse: reverse, KeysOnly: c.keysOnly}), c.item)
			})
		},
	}
	c.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&reverse, "reverse", false, "begin at the end of the range, and go backwards")
	return cmd
}

func newRangeCount() *cobra.Command {
	var c rangeCall
	var separator string
	cmd := &cobra.Command{
		Use: "count", Short: "Count the items and their bytes, and add up the counters", Args: noKeyArgument,
		Long: `Count the items and the bytes of their values, and add up the counters, in one
snapshot. That reads every value.

With --by, print the items and bytes under each prefix that ends at the first
SEPARATOR after --prefix. That reads no value. The last line, marked "(other)",
counts the keys that have no such separator.`,
		Example: `  cairn range count --prefix stats.
  cairn range count --by : | sort -t "$(printf '\t')" -k3 -n`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case c.keysOnly:
				return command.Usagef("count lists no keys, so it takes no --keys-only")
			case separator == "" && cmd.Flags().Changed("by"):
				return command.Usagef("--by is empty")
			case separator == "":
				return c.runOnRange(cmd, false, c.count)
			}
			return c.runOnRange(cmd, false, func() error { return c.countByPrefix(separator) })
		},
	}
	c.addFlags(cmd.Flags())
	cmd.Flags().StringVar(&separator, "by", "", "count each prefix that ends with `SEPARATOR` by itself")
	return cmd
}

func (c *rangeCall) count() error {
	t, err := c.ranges.RangeCount(c.ctx, c.keys)
	switch {
	case err != nil:
		return err
	case c.json:
		c.printf("{\"items\":%d,\"bytes\":%d,\"counters\":%d,\"sum\":%d}\n", t.Items, t.Bytes, t.Counters, t.Sum)
	default:
		c.printf("%s, %s, %s, sum %d\n", command.Plural(t.Items, "item"), command.Plural(t.Bytes, "byte"), command.Plural(t.Counters, "counter"), t.Sum)
	}
	return nil
}

// prefixCount is the items that have one prefix, or with no prefix, all others.
type prefixCount struct {
	prefix       string
	items, bytes uint64
}

// countByPrefix keeps only one prefix's count, since the keys of a prefix come together.
func (c *rangeCall) countByPrefix(separator string) error {
	var current, others prefixCount
	for it, err := range c.ranges.RangeList(c.ctx, c.keys, client.Listing{KeysOnly: true}) {
		if err != nil {
			return fmt.Errorf("the counts are incomplete: %w", err)
		}
		count := &others
		if at := strings.Index(it.Key[len(c.prefix):], separator); at >= 0 {
			if prefix := it.Key[:len(c.prefix)+at+len(separator)]; prefix != current.prefix {
				c.prefixCount(current)
				current = prefixCount{prefix: prefix}
			}
			count = &current
		}
		count.items++
		count.bytes += uint64(it.Size)
	}
	c.prefixCount(current)
	c.prefixCount(others)
	return nil
}

func (p *printer) prefixCount(c prefixCount) {
	switch {
	case c.items == 0:
	case p.json:
		p.printf("{%s,\"items\":%d,\"bytes\":%d}\n", client.AppendJSONField(nil, "prefix", c.prefix), c.items, c.bytes)
	default:
		p.printf("%s\t%d\t%d\n", p.text(cmp.Or(c.prefix, "(other)")), c.items, c.bytes)
	}
}
