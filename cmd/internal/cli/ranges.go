package cli

import (
	"context"
	"errors"
	"fmt"
	"os/signal"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

func newRangeCommand() *cobra.Command {
	cmd := group("range", "Read or change all the keys in a range")
	cmd.Example = `  cairn range get --prefix stats.
  cairn range reset --prefix stats. --print
  cairn range count --by :
  cairn range incr --from a --to m --include-to 5
  cairn range delete --prefix session: --dry-run`
	cmd.AddCommand(
		newRangeGet(), newRangeCount(), newRangeReset(),
		newRangeChange(store.OpTouch, "touch --ttl DURATION", "Give each item a new expiry, and keep its value", ""),
		newRangeChange(store.OpSet, "set VALUE", "Replace each item's value, flags and expiry",
			"Replace each item's value. This also replaces its flags and its expiry. Without\n--flags the flags become 0, and without --ttl the item never expires. No item is\ncreated. To reset counters, use cairn range reset."),
		newRangeChange(store.OpAppend, "append VALUE", "Add VALUE after each item's value", ""),
		newRangeChange(store.OpPrepend, "prepend VALUE", "Add VALUE before each item's value", ""),
		newRangeChange(store.OpIncr, "incr [DELTA]", "Add DELTA, by default 1, to each counter", ""),
		newRangeChange(store.OpDecr, "decr [DELTA]", "Subtract DELTA, by default 1, from each counter, stopping at 0", ""),
		newRangeChange(store.OpDelete, "delete", "Remove each item", ""),
	)
	return cmd
}

// run checks the flags, and gives fn a client, the range and the output.
func (f *rangeFlags) run(cmd *cobra.Command, isChange bool, fn func(ranger, client.Range, *printer) error) error {
	r, err := f.selection(cmd.Flags(), isChange)
	if err != nil {
		return err
	}
	if isChange && r.Limit != 0 && len(f.addresses()) > 1 {
		return usageError{client.ErrShardedLimit}
	}
	c, err := f.connect(cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	p := newPrinter(cmd.OutOrStdout(), f.json, f.keysOnly)
	return errors.Join(fn(c, r, p), p.Flush(), c.Close())
}

func newRangeGet() *cobra.Command {
	var f rangeFlags
	var reverse bool
	cmd := &cobra.Command{
		Use: "get", Short: "Print each item's key, a tab and its value", Args: noKeyArgument,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return f.run(cmd, false, func(c ranger, r client.Range, p *printer) error {
				return p.items(c.RangeList(cmd.Context(), r, client.Listing{Reverse: reverse, KeysOnly: f.keysOnly}), p.item)
			})
		},
	}
	f.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&reverse, "reverse", false, "begin at the end of the range, and go backwards")
	return cmd
}

func noKeyArgument(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return usagef("unexpected argument %q; choose the keys with --prefix, or --from and --to", args[0])
	}
	return nil
}

// rangeChange is one of the commands that change a range.
type rangeChange struct {
	rangeFlags
	change store.Change
	ttl    time.Duration
	dryRun bool

	// These are for reset, whose change serves only to tell which items are counters.
	reset, print bool
	into         string

	begun bool // an item has been listed
}

func (rc *rangeChange) command(use, short, long string) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Long: long, Args: argumentCount(1, 1), RunE: rc.runE}
	rc.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&rc.dryRun, "dry-run", false, "count what would change, and change nothing")
	return cmd
}

func newRangeChange(op store.Op, use, short, long string) *cobra.Command {
	rc := &rangeChange{change: store.Change{Op: op}}
	cmd := rc.command(use, short, long)
	const ttlHelp = "expire the items after `DURATION`, such as 90 (seconds), 15m or 48h"
	switch op {
	case store.OpSet:
		cmd.Flags().Uint32Var(&rc.change.Flags, "flags", 0, "set the items' flags to `NUMBER`")
		addTTLFlag(cmd, &rc.ttl, ttlHelp+" (default never)")
	case store.OpTouch:
		addTTLFlag(cmd, &rc.ttl, ttlHelp+"; 0 is never")
		cmd.Args = noKeyArgument
	case store.OpIncr, store.OpDecr:
		cmd.Args = argumentCount(0, 1)
	case store.OpDelete:
		cmd.Args = noKeyArgument
	default:
	}
	return cmd
}

func (rc *rangeChange) runE(cmd *cobra.Command, args []string) (err error) {
	switch op := rc.change.Op; {
	case op == store.OpIncr, op == store.OpDecr:
		rc.change.Delta, err = parseDelta(args)
	case op == store.OpTouch && !cmd.Flags().Changed("ttl"):
		err = usagef("touch needs --ttl; with --ttl 0 the items never expire")
	case len(args) == 1:
		rc.change.Value = []byte(args[0])
	}
	if err != nil {
		return err
	}
	return rc.run(cmd, true, func(c ranger, r client.Range, p *printer) error {
		apply := rc.apply
		if rc.dryRun {
			apply = rc.rehearse
		}
		summary, err := apply(cmd.Context(), c, r, p)
		if err == nil && rc.lists() {
			err = p.Flush()
		}
		if err != nil && rc.reset && !rc.dryRun {
			err = rc.explainReset(err)
		}
		if errors.As(err, new(*client.ShardError)) && !rc.dryRun {
			return fmt.Errorf("%w; the other servers changed %s; a server that had begun still finishes, even after a restart, so look before you repeat this there",
				err, plural(summary.Changed, "item"))
		}
		if err != nil {
			return err
		}
		if rc.lists() { // standard output is the list
			p = newPrinter(cmd.ErrOrStderr(), p.json, false)
		}
		p.summary(summary, rc.dryRun)
		return p.Flush()
	})
}

func (rc *rangeChange) lists() bool { return rc.keysOnly || rc.print }

func (rc *rangeChange) lister(p *printer) func(client.Item) {
	if rc.keysOnly {
		return p.item
	}
	return p.oldValue
}

func (rc *rangeChange) apply(ctx context.Context, c ranger, r client.Range, p *printer) (client.Summary, error) {
	if rc.into != "" {
		return c.RangeDrain(ctx, rc.prefix, rc.into)
	}
	var change *client.Change
	switch rc.change.Op {
	case store.OpTouch:
		change = c.RangeTouch(r, rc.ttl)
	case store.OpSet:
		change = c.RangeSet(r, rc.change.Value, rc.change.Flags, rc.ttl)
	case store.OpAppend:
		change = c.RangeAppend(r, rc.change.Value)
	case store.OpPrepend:
		change = c.RangePrepend(r, rc.change.Value)
	case store.OpIncr:
		change = c.RangeIncrement(r, rc.change.Delta)
	case store.OpDecr:
		if change = c.RangeDecrement(r, rc.change.Delta); rc.reset {
			change = c.RangeReset(r)
		}
	default:
		change = c.RangeDelete(r)
	}
	if !rc.lists() {
		return change.Run(ctx)
	}
	if rc.print {
		signal.Ignore(syscall.SIGPIPE) // so that a reader's leaving is reported
	}
	err := p.items(change.Items(ctx), func(it client.Item) { rc.begun = true; rc.lister(p)(it) })
	return change.Summary(), err
}

// rehearse reads the range, and decides each item by the server's own rule.
func (rc *rangeChange) rehearse(ctx context.Context, c ranger, r client.Range, p *printer) (s client.Summary, err error) {
	change := rc.change
	if change.MaxSize, err = itemSizeLimit(ctx, clientsOf(c)...); err != nil {
		return s, err
	}
	if len(change.Value) > change.MaxSize {
		return s, client.ErrTooLarge
	}
	// Skipped items do not count toward the limit, so more pages may be needed.
	for page := r; ; {
		read := uint32(0)
		for it, err := range c.RangeList(ctx, page, client.Listing{}) {
			if err != nil {
				return s, err
			}
			read, page.Start, page.ExcludeStart = read+1, it.Key, true
			change.Key = []byte(it.Key)
			_, refusal := change.Apply(&store.Item{Value: slices.Clone(it.Value)}, true, 0)
			changed, skipped := refusal == nil, refusal != nil
			if rc.into != "" {
				if changed, skipped, err = rc.rehearseDrain(ctx, clientsOf(c)[0], it); err != nil {
					return s, err
				}
			}
			if skipped {
				s.Skipped++
			}
			if !changed {
				continue
			}
			if s.Changed++; rc.lists() {
				rc.lister(p)(it)
			}
			if s.Changed == uint64(r.Limit) {
				return s, nil
			}
		}
		if r.Limit == 0 || read < r.Limit {
			return s, nil
		}
	}
}

// itemSizeLimit returns the least of the servers'.
func itemSizeLimit(ctx context.Context, clients ...*client.Client) (int, error) {
	least := store.MaxValueSize
	for _, c := range clients {
		settings, err := c.Stats(ctx, "settings")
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
