package remote

import (
	"errors"
	"fmt"
	"io"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// rangeChange is one of the commands that change a range.
type rangeChange struct {
	rangeCall
	change store.Change
	ttl    time.Duration
	dryRun bool

	// These are for reset, whose change serves only to tell which items are counters.
	reset, print bool
	into         string

	begun bool // an item has been listed
}

func changeOf(op store.Op) *rangeChange { return &rangeChange{change: store.Change{Op: op}} }

func (rc *rangeChange) command(use, short string, args cobra.PositionalArgs) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: args, RunE: rc.runE}
	rc.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&rc.dryRun, "dry-run", false, "count what would change, and change nothing")
	return cmd
}

const ttlHelp = "expire the items after `DURATION`, such as 90 (seconds), 15m or 48h"

func newRangeSet() *cobra.Command {
	rc := changeOf(store.OpSet)
	cmd := rc.command("set VALUE", "Replace each item's value, flags and expiry", command.ArgumentCount(1, 1))
	cmd.Long = "Replace each item's value. This also replaces its flags and its expiry. Without\n--flags the flags become 0, and without --ttl the item never expires. No item is\ncreated. To reset counters, use cairn range reset."
	cmd.Flags().Uint32Var(&rc.change.Flags, "flags", 0, "set the items' flags to `NUMBER`")
	addTTLFlag(cmd, &rc.ttl, ttlHelp+" (default never)")
	return cmd
}

func newRangeTouch() *cobra.Command {
	rc := changeOf(store.OpTouch)
	cmd := rc.command("touch --ttl DURATION", "Give each item a new expiry, and keep its value", noKeyArgument)
	addTTLFlag(cmd, &rc.ttl, ttlHelp+"; 0 is never")
	return cmd
}

func newRangeReset() *cobra.Command {
	rc := &rangeChange{change: store.Change{Op: store.OpDecr}, reset: true}
	cmd := rc.command("reset", "Set each counter to 0, and keep its flags and expiry", noKeyArgument)
	cmd.Long = `Set each counter to 0, and keep its flags and expiry. Items that are not
counters are skipped.

--print lists the value that each counter had, so no increment goes uncounted.
A reset that has begun always finishes, so if the listing breaks off, the values
not yet printed are lost. Send it to a file, and not to a pager or to head.

--into loses none: in the same step as each reset, it adds the old value to the
counter whose key has that prefix in place of --prefix. After any error it is
safe to run that again.`
	cmd.Example = `  cairn range reset --prefix stats. --print
  cairn range reset --prefix stats. --into stats-2026-12-21.`
	cmd.Flags().BoolVar(&rc.print, "print", false, "print each counter's key, a tab and the value that it had")
	cmd.Flags().StringVar(&rc.into, "into", "", "add the old values to the counters under the prefix `P`")
	cmd.PreRunE = rc.checkDrain
	return cmd
}

func (rc *rangeChange) checkDrain(cmd *cobra.Command, _ []string) error {
	switch {
	case !cmd.Flags().Changed("into"):
		return nil
	case !store.ValidKey([]byte(rc.into)):
		return badKey("--into", rc.into)
	case rc.prefix == "" || rc.keys.Limit != 0:
		return command.Usagef("--into needs --prefix, and takes no --limit")
	case rc.print || rc.keysOnly:
		return command.Usagef("--into lists nothing: read the totals afterwards with cairn range get")
	case strings.HasPrefix(rc.prefix, rc.into) || strings.HasPrefix(rc.into, rc.prefix):
		return command.Usage(rangeops.ErrOverlap)
	case rc.sharded():
		return command.Usagef("%w; use --print instead", client.ErrShardedDrain)
	}
	return nil
}

func (rc *rangeChange) runE(cmd *cobra.Command, args []string) (err error) {
	switch op := rc.change.Op; {
	case op == store.OpIncr, op == store.OpDecr:
		rc.change.Delta, err = parseDelta(args)
	case op == store.OpTouch && !cmd.Flags().Changed("ttl"):
		err = command.Usagef("touch needs --ttl; with --ttl 0 the items never expire")
	case len(args) == 1:
		rc.change.Value = []byte(args[0])
	}
	if err != nil {
		return err
	}
	return rc.runOnRange(cmd, true, func() error { return rc.changeAndReport(cmd.ErrOrStderr()) })
}

func (rc *rangeChange) changeAndReport(stderr io.Writer) error {
	change := rc.apply
	if rc.dryRun {
		change = rc.simulate
	}
	s, err := change()
	if err == nil {
		err = rc.Flush()
	}
	if err != nil {
		return rc.explain(err, s)
	}
	if rc.lists() { // standard output is the list
		rc.printTo(stderr)
	}
	switch {
	case rc.json:
		rc.printf("{\"changed\":%d,\"skipped\":%d,\"dry_run\":%t}\n", s.Changed, s.Skipped, rc.dryRun)
	case rc.dryRun:
		rc.printf("would change %s, skip %d\n", command.Plural(s.Changed, "item"), s.Skipped)
	default:
		rc.printf("changed %s, skipped %d\n", command.Plural(s.Changed, "item"), s.Skipped)
	}
	return rc.Flush()
}

// explain adds to an error what it means for the items.
func (rc *rangeChange) explain(err error, s client.Summary) error {
	switch {
	case rc.dryRun:
		return err
	case rc.print && rc.begun:
		return fmt.Errorf("%v; the reset still finishes, so the values that were not printed are lost (--into loses none)", err) //nolint:errorlint // a closed pipe must not pass quietly
	case rc.into != "" && strings.Contains(err.Error(), "repeat"):
		return fmt.Errorf("%w; a drain, though, is safe to repeat", err)
	case errors.As(err, new(*client.ShardError)):
		return fmt.Errorf("%w; the other servers changed %s; a server that had begun still finishes, even after a restart, so look before you repeat this there",
			err, command.Plural(s.Changed, "item"))
	}
	return err
}

func (rc *rangeChange) lists() bool { return rc.keysOnly || rc.print }

// list prints the key of a changed item, or for a reset the value that it had too.
func (rc *rangeChange) list(it client.Item) {
	rc.begun = true
	if rc.json && !rc.keysOnly {
		rc.printf("{%s,%s}\n", client.AppendJSONField(nil, "key", it.Key), client.AppendJSONField(nil, "value", string(it.Value)))
	} else {
		rc.item(it)
	}
}

func (rc *rangeChange) apply() (client.Summary, error) {
	var change *client.Change
	switch op := rc.change.Op; {
	case rc.into != "":
		return rc.ranges.RangeDrain(rc.ctx, rc.prefix, rc.into)
	case rc.reset:
		change = rc.ranges.RangeReset(rc.keys)
	case op == store.OpTouch:
		change = rc.ranges.RangeTouch(rc.keys, rc.ttl)
	case op == store.OpSet:
		change = rc.ranges.RangeSet(rc.keys, rc.change.Value, rc.change.Flags, rc.ttl)
	case op == store.OpAppend:
		change = rc.ranges.RangeAppend(rc.keys, rc.change.Value)
	case op == store.OpPrepend:
		change = rc.ranges.RangePrepend(rc.keys, rc.change.Value)
	case op == store.OpIncr:
		change = rc.ranges.RangeIncrement(rc.keys, rc.change.Delta)
	case op == store.OpDecr:
		change = rc.ranges.RangeDecrement(rc.keys, rc.change.Delta)
	default:
		change = rc.ranges.RangeDelete(rc.keys)
	}
	if !rc.lists() {
		return change.Run(rc.ctx)
	}
	if rc.print {
		signal.Ignore(syscall.SIGPIPE) // so that a reader's leaving is reported
	}
	err := rc.items(change.Items(rc.ctx), rc.list)
	return change.Summary(), err
}

// simulate is the dry run. It reads the range, and decides each item as the server would.
func (rc *rangeChange) simulate() (s client.Summary, err error) {
	if rc.change.MaxSize, err = rc.itemSizeLimit(); err != nil {
		return s, err
	}
	if len(rc.change.Value) > rc.change.MaxSize {
		return s, client.ErrTooLarge
	}
	// Skipped items do not count toward the limit, so more pages may be needed. Each has that
	// limit, because a server with --range-limit refuses a read that has none.
	for page := rc.keys; ; {
		read := uint32(0)
		for it, err := range rc.ranges.RangeList(rc.ctx, page, client.Listing{}) {
			if err != nil {
				return s, err
			}
			read++
			page.Start, page.ExcludeStart = it.Key, true
			changed, skipped, err := rc.decide(it)
			if err != nil {
				return s, err
			}
			if skipped {
				s.Skipped++
			}
			if !changed {
				continue
			}
			s.Changed++
			if rc.lists() {
				rc.list(it)
			}
			if s.Changed == uint64(page.Limit) {
				return s, nil
			}
		}
		if page.Limit == 0 || read < page.Limit {
			return s, nil
		}
	}
}

// decide says what the server would do with an item. A drain neither moves nor skips a counter at 0.
func (rc *rangeChange) decide(it client.Item) (changed, skipped bool, err error) {
	item := &store.Item{Value: slices.Clone(it.Value)}
	if rc.into == "" {
		rc.change.Key = []byte(it.Key)
		_, refusal := rc.change.Apply(item, true, 0)
		return refusal == nil, refusal != nil, nil
	}
	n, ok := item.Number()
	if !ok || n == 0 {
		return false, !ok, nil
	}
	total, err := rc.clients[0].Get(rc.ctx, rc.into+it.Key[len(rc.prefix):])
	switch {
	case errors.Is(err, client.ErrNotFound):
		return true, false, nil
	case errors.Is(err, client.ErrBadKey):
		return false, true, nil
	}
	had, ok := (&store.Item{Value: total.Value}).Number()
	fits := ok && had+n >= n
	return fits, !fits, err
}
