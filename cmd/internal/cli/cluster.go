package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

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
	promote := newOrder(control.Promote, "[SITE]", "Give a vote to the replica SITE, or by default to this site")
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
		newOrder(control.Status, "", "List the sites, and exit with status 1 if there is no leader"),
		newOrder(control.Remove, "SITE", "Remove the site whose -R address is SITE from the group"),
		newOrder(control.Transfer, "[SITE]", "Hand the leadership to SITE, or by default to any other voting site"),
		promote,
		newOrder(control.Demote, "[SITE]", "Take the vote away from SITE, or by default from this site"),
		newVerify(),
	)
	return cmd
}

func newOrder(order control.Order, argument, short string) *cobra.Command {
	cmd := &cobra.Command{Use: strings.TrimSpace(string(order) + " " + argument), Short: short}
	cmd.Args = map[string]cobra.PositionalArgs{"": argumentCount(0, 0), "SITE": argumentCount(1, 1), "[SITE]": argumentCount(0, 1)}[argument]
	asJSON := cmd.Flags().Bool("json", false, "print the status as JSON")
	return withTask(cmd, func(t *task) (_ string, err error) {
		var site string
		if len(t.args) > 0 {
			if site, err = config.ParseSite(t.args[0]); err != nil {
				return "", usagef("%q %w", t.args[0], err)
			}
		}
		if force, _ := t.flags.GetBool("force"); force { // only promote has it
			if order = control.Seize; site != "" {
				return "", usagef("--force acts on the site of -H, so it takes no SITE")
			}
		}
		status, err := control.Command(t.ctx, t.config.DataDir, order, site)
		if err != nil {
			return "", err
		}
		text := describeGroup(status)
		if *asJSON {
			encoded, _ := json.Marshal(status) // it is plain data
			text = string(printable.JSON(encoded))
		}
		if trouble := troubleIn(status.GroupStatus); order == control.Status && trouble != nil {
			_, err := fmt.Fprintln(t.stdout, printable.Lines(text))
			return "", errors.Join(trouble, err)
		}
		return text, nil
	})
}

func troubleIn(s store.GroupStatus) error {
	switch {
	case !slices.ContainsFunc(s.Sites, func(site store.Site) bool { return site.Address == s.Self }):
		return errors.New("this site has been removed from its group")
	case s.Leader == "":
		return errors.New("this site is not in touch with a leader")
	}
	return nil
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
	return strings.TrimSuffix(text.String()+notes.String(), "\n")
}
