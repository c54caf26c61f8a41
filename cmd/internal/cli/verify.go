package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/store"
)

func newVerify() *cobra.Command {
	cmd := &cobra.Command{Use: "verify", Short: "Check that every site has the same items", Args: argumentCount(0, 0)}
	cmd.Long = `Have every site hash its items at one position in the replication log, and
compare the hashes. Clients are served meanwhile. The exit status is 1 if a site
differs, or if one could not be compared.

The hash that most sites have counts as right, and in a tie the leader's does.
To mend a site that differs, stop it, move its data directory aside, and join
again with -O. Keep that directory: cairn dump shows what it held.`
	asJSON := cmd.Flags().Bool("json", false, "print the outcome as JSON")
	return withTask(cmd, func(t *task) (string, error) {
		v, err := control.Verify(t.ctx, t.config.DataDir)
		if err != nil {
			return "", err
		}
		text := describeVerification(v)
		if *asJSON {
			encoded, _ := json.Marshal(v) // it is plain data
			text = string(printable.JSON(encoded))
		}
		_, err = fmt.Fprintln(t.stdout, printable.Lines(text))
		return "", errors.Join(verdictOn(v), err)
	})
}

func verdictOn(v store.Verification) error {
	var differing, skipped []string
	for _, site := range v.Sites {
		if site.Differs {
			differing = append(differing, site.Address)
		} else if site.Skipped != "" {
			skipped = append(skipped, site.Address)
		}
	}
	switch {
	case len(differing) > 0:
		return fmt.Errorf("the items of %s differ from the group's: see cairn cluster verify --help", strings.Join(differing, " and "))
	case len(skipped) > 0:
		return fmt.Errorf("could not compare %s", strings.Join(skipped, " or "))
	}
	return nil
}

// describeVerification writes only to memory, which cannot fail.
func describeVerification(v store.Verification) string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintf(table, "index %d\nSITE\tITEMS\tHASH\tRESULT\n", v.Index)
	for _, site := range v.Sites {
		switch {
		case site.Skipped != "":
			_, _ = fmt.Fprintf(table, "%s\t-\t-\tnot compared: %s\n", site.Address, printable.Line(site.Skipped))
		case site.Differs:
			_, _ = fmt.Fprintf(table, "%s\t%d\t%s\tDIFFERS\n", site.Address, site.Items, site.Hash)
		default:
			_, _ = fmt.Fprintf(table, "%s\t%d\t%s\tok\n", site.Address, site.Items, site.Hash)
		}
	}
	_ = table.Flush()
	return strings.TrimSuffix(text.String(), "\n")
}
