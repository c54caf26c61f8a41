package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

func newRangeReset() *cobra.Command {
	rc := &rangeChange{change: store.Change{Op: store.OpDecr}, reset: true}
	cmd := rc.command("reset", "Set each counter to 0, and keep its flags and expiry", `Set each counter to 0, and keep its flags and expiry. Items that are not
counters are skipped.

--print lists the value that each counter had, so no increment goes uncounted.
A reset that has begun always finishes, so if the listing breaks off, the values
not yet printed are lost. Send it to a file, and not to a pager or to head.

--into loses none: in the same step as each reset, it adds the old value to the
counter whose key has that prefix in place of --prefix. After any error it is
safe to run that again.`)
	cmd.Args = noKeyArgument
	cmd.Example = `  cairn range reset --prefix stats. --print
  cairn range reset --prefix stats. --into stats-2026-12-21.`
	cmd.Flags().BoolVar(&rc.print, "print", false, "print each counter's key, a tab and the value that it had")
	cmd.Flags().StringVar(&rc.into, "into", "", "add the old values to the counters under the prefix `P`")
	cmd.PreRunE = rc.checkDrain
	return cmd
}

// explainReset adds to an error what it means for the counts.
func (rc *rangeChange) explainReset(err error) error {
	switch {
	case rc.print && rc.begun:
		return fmt.Errorf("%v; the reset still finishes, so the values that were not printed are lost (--into loses none)", err) //nolint:errorlint // a closed pipe must not pass quietly
	case rc.into != "" && strings.Contains(err.Error(), "repeat"):
		return fmt.Errorf("%w; a drain, though, is safe to repeat", err)
	}
	return err
}

func (rc *rangeChange) checkDrain(cmd *cobra.Command, _ []string) error {
	switch {
	case !cmd.Flags().Changed("into"):
		return nil
	case !store.ValidKey([]byte(rc.into)):
		return usagef("--into must be 1 to %d bytes, and is %d", store.MaxKeySize, len(rc.into))
	case rc.prefix == "" || rc.bounds.Limit != 0:
		return usagef("--into needs --prefix, and takes no --limit")
	case rc.print || rc.keysOnly:
		return usagef("--into lists nothing: read the totals afterwards with cairn range get")
	case strings.HasPrefix(rc.prefix, rc.into) || strings.HasPrefix(rc.into, rc.prefix):
		return usageError{rangeops.ErrOverlap}
	case len(rc.addresses()) > 1:
		return usagef("%w; use --print instead", client.ErrShardedDrain)
	}
	return nil
}

// rehearseDrain decides one item as the server would. A counter at 0 is neither moved nor skipped.
func (rc *rangeChange) rehearseDrain(ctx context.Context, c *client.Client, it client.Item) (moved, skipped bool, err error) {
	n, ok := (&store.Item{Value: it.Value}).Number()
	if !ok || n == 0 {
		return false, !ok, nil
	}
	old, err := c.Get(ctx, rc.into+it.Key[len(rc.prefix):])
	switch {
	case errors.Is(err, client.ErrNotFound):
		return true, false, nil
	case errors.Is(err, client.ErrBadKey):
		return false, true, nil
	}
	had, ok := (&store.Item{Value: old.Value}).Number()
	moved = ok && had+n >= n
	return moved, !moved, err
}

func newRangeCount() *cobra.Command {
	var f rangeFlags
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
			case f.keysOnly:
				return usagef("count lists no keys, so it takes no --keys-only")
			case separator == "" && cmd.Flags().Changed("by"):
				return usagef("--by is empty")
			}
			return f.run(cmd, false, func(c ranger, r client.Range, p *printer) error {
				if separator != "" {
					return countByPrefix(cmd.Context(), c, r, len(f.prefix), separator, p)
				}
				totals, err := c.RangeCount(cmd.Context(), r)
				if err == nil {
					p.totals(totals)
				}
				return err
			})
		},
	}
	f.addFlags(cmd.Flags())
	cmd.Flags().StringVar(&separator, "by", "", "count each prefix that ends with `SEPARATOR` by itself")
	return cmd
}

// prefixCount is the items that have one prefix, or with no prefix, all others.
type prefixCount struct {
	prefix       string
	items, bytes uint64
}

// countByPrefix keeps only one count, since the keys of a prefix come together. It looks for the
// separator after the first skip bytes.
func countByPrefix(ctx context.Context, c ranger, r client.Range, skip int, separator string, p *printer) error {
	var current, others prefixCount
	for it, err := range c.RangeList(ctx, r, client.Listing{KeysOnly: true}) {
		if err != nil {
			return fmt.Errorf("the counts are incomplete: %w", err)
		}
		count := &others
		if at := strings.Index(it.Key[skip:], separator); at >= 0 {
			if prefix := it.Key[:skip+at+len(separator)]; prefix != current.prefix {
				p.prefixCount(current)
				current = prefixCount{prefix: prefix}
			}
			count = &current
		}
		count.items, count.bytes = count.items+1, count.bytes+uint64(it.Size)
	}
	p.prefixCount(current)
	p.prefixCount(others)
	return nil
}
