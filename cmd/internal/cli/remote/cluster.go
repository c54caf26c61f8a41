package remote

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/store"
)

func newCluster() *cobra.Command {
	cmd := group("cluster", "Show or change a replicated group, through any of its sites (servers)")
	cmd.Example = `  cairn cluster status -H /var/lib/cairn
  cairn cluster transfer -H /var/lib/cairn 10.0.0.2:31201
  cairn cluster remove -H /var/lib/cairn 10.0.0.3:31201`
	promote := newGroupCommand(control.Promote, "[SITE]", "Give a vote to the replica SITE, or by default to this site")
	promote.Long = `Give a vote to a replica, which is a site that has none. SITE is the replica's -R
address. Without SITE, the site whose data directory is -H gets the vote.

With --force, make this site the leader and only member of a new group. Use that
when a majority of the sites is gone for good, and first make sure that the old
leader is stopped. Writes that had not reached this site are lost, so choose the
site whose status shows the highest term. If several have that term, choose the
one with the highest index. Every other site must then join again, with a new
data directory.`
	promote.Flags().Bool("force", false, "take over the group even though it has no majority")
	cmd.AddCommand(
		newGroupCommand(control.Status, "", "List the sites, and exit with status 1 if there is no leader"),
		newGroupCommand(control.Remove, "SITE", "Remove the site whose -R address is SITE from the group"),
		newGroupCommand(control.Transfer, "[SITE]", "Hand the leadership to SITE, or by default to any other voting site"),
		promote,
		newGroupCommand(control.Demote, "[SITE]", "Take the vote away from SITE, or by default from this site"),
		newVerify(),
	)
	return cmd
}

// atSite completes a command that reaches a site through the control socket in its data directory.
func atSite(cmd *cobra.Command, run func(ctx context.Context, dataDir string, args []string) error) *cobra.Command {
	config.AddStoreFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return command.WithConfig(cmd, func(ctx context.Context, c config.Config) error { return run(ctx, c.DataDir, args) })
	}
	return cmd
}

// show prints text, or with --json the result that it describes.
func show[T any](cmd *cobra.Command, result T, text string) error {
	if wanted, _ := cmd.Flags().GetBool("json"); wanted {
		text = asJSON(result) + "\n"
	}
	_, err := io.WriteString(cmd.OutOrStdout(), printable.Lines(text))
	return err
}

// asJSON takes only plain data, which always encodes.
func asJSON(value any) string {
	encoded, _ := json.Marshal(value)
	return string(printable.JSON(encoded))
}

// newGroupCommand returns a command that sends a request to a site, and prints how the group then stands.
func newGroupCommand(request control.Action, argument, short string) *cobra.Command {
	cmd := &cobra.Command{Use: strings.TrimSpace(string(request) + " " + argument), Short: short}
	cmd.Args = map[string]cobra.PositionalArgs{"": command.ArgumentCount(0, 0), "SITE": command.ArgumentCount(1, 1), "[SITE]": command.ArgumentCount(0, 1)}[argument]
	cmd.Flags().Bool("json", false, "print the status as JSON")
	return atSite(cmd, func(ctx context.Context, dataDir string, args []string) (err error) {
		var site string
		if len(args) > 0 {
			if site, err = config.ParseSite(args[0]); err != nil {
				return command.Usagef("%q %w", args[0], err)
			}
		}
		if force, _ := cmd.Flags().GetBool("force"); force { // only promote has it
			if site != "" {
				return command.Usagef("--force acts on the site of -H, so it takes no SITE")
			}
			request = control.Seize
		}
		s, err := control.Command(ctx, dataDir, request, site)
		if err != nil {
			return err
		}
		switch {
		case request != control.Status:
		case !slices.ContainsFunc(s.Sites, func(site store.Site) bool { return site.Address == s.Self }):
			err = errors.New("this site has been removed from its group")
		case s.Leader == "":
			err = errors.New("this site is not in touch with a leader")
		}
		return errors.Join(err, show(cmd, s, describeGroup(s)))
	})
}

// describeGroup writes only to memory, which cannot fail.
func describeGroup(s control.GroupStatus) string {
	var text, notes strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintf(table, "group %s, term %d, index %d\nSITE\tROLE\tCONNECTED\tLAG\n", s.Group, s.Term, s.Index)
	for _, site := range s.Sites {
		role, connected, lag := "replica", "no", "-"
		switch {
		case site.Address == s.Leader:
			role = "leader"
		case site.Voter && s.Leader == "":
			role = "voter"
		case site.Voter:
			role = "follower"
		}
		if site.Connected {
			connected, lag = "yes", strconv.FormatUint(site.Lag, 10)
		} else if s.Leader == "" {
			connected = "-"
		}
		if site.Trouble != "" {
			_, _ = fmt.Fprintf(&notes, "%s cannot write: %s\n", site.Address, printable.Line(site.Trouble))
		}
		if site.Behind && s.Leader != "" {
			_, _ = fmt.Fprintf(&notes, "%s serves nothing until it has caught up\n", site.Address)
		}
		if site.Differs {
			_, _ = fmt.Fprintf(&notes, "%s has items that differ from the group's: see cairn cluster verify --help\n", site.Address)
		}
		if site.Address == s.Self {
			site.Address += " (this)"
		}
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", site.Address, role, connected, lag)
	}
	_ = table.Flush()
	if s.Unsure && s.Leader != "" {
		_, _ = fmt.Fprintln(&notes, "this site cannot tell which range changes are unfinished: ask at another")
	}
	for _, change := range s.RangeChanges {
		_, _ = fmt.Fprintln(&notes, "a range change has begun, and will finish:", change)
	}
	return text.String() + notes.String()
}

func newVerify() *cobra.Command {
	cmd := &cobra.Command{Use: "verify", Short: "Check that every site has the same items", Args: command.ArgumentCount(0, 0)}
	cmd.Long = `Have every site hash its items at one position in the replication log, and
compare the hashes. Clients are served meanwhile. The exit status is 1 if a site
differs, or if one could not be compared.

The hash that most sites have counts as right, and in a tie the leader's does.
To mend a site that differs, stop it, move its data directory aside, and join
again with -O. Keep that directory: cairn dump shows what it held.`
	cmd.Flags().Bool("json", false, "print the outcome as JSON")
	return atSite(cmd, func(ctx context.Context, dataDir string, _ []string) error {
		v, err := control.Verify(ctx, dataDir)
		if err != nil {
			return err
		}
		text, verdict := describeVerification(v)
		if err := errors.Join(verdict, show(cmd, v, text)); err != nil {
			return err
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout())
		return err
	})
}

// describeVerification returns a table of the sites, and an error unless all are known to agree.
func describeVerification(v store.Verification) (string, error) {
	var text strings.Builder // a write to it cannot fail
	var differing, skipped []string
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintf(table, "index %d\nSITE\tITEMS\tHASH\tRESULT\n", v.Index)
	for _, site := range v.Sites {
		switch {
		case site.Skipped != "":
			skipped = append(skipped, site.Address)
			_, _ = fmt.Fprintf(table, "%s\t-\t-\tnot compared: %s\n", site.Address, printable.Line(site.Skipped))
		case site.Differs:
			differing = append(differing, site.Address)
			_, _ = fmt.Fprintf(table, "%s\t%d\t%s\tDIFFERS\n", site.Address, site.Items, site.Hash)
		default:
			_, _ = fmt.Fprintf(table, "%s\t%d\t%s\tok\n", site.Address, site.Items, site.Hash)
		}
	}
	_ = table.Flush()
	switch {
	case len(differing) > 0:
		return text.String(), fmt.Errorf("the items of %s differ from the group's: see cairn cluster verify --help", strings.Join(differing, " and "))
	case len(skipped) > 0:
		return text.String(), fmt.Errorf("could not compare %s", strings.Join(skipped, " or "))
	}
	return text.String(), nil
}
