package cli

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// checkValues finds a flag that would take the next one as its value, as pflag lets it.
// A command's values may be keys, which may begin with a dash, so there only a whole
// word that names one of its flags counts.
func checkValues(cmd *cobra.Command, args []string) error {
	if !cmd.HasParent() {
		return config.CheckArguments(args)
	}
	named := func(word string) *pflag.Flag {
		if name, ok := strings.CutPrefix(word, "--"); ok {
			return cmd.Flags().Lookup(name)
		} else if len(word) == 2 && word[0] == '-' {
			return cmd.Flags().ShorthandLookup(word[1:])
		}
		return nil
	}
	for i := 0; i+1 < len(args) && args[i] != "--"; i++ {
		flag := named(args[i])
		if flag == nil || flag.NoOptDefVal != "" {
			continue
		}
		i++
		if next, _, _ := strings.Cut(args[i], "="); named(next) != nil {
			return config.MissingValue{Flag: args[i-1], Name: flag.Name, Next: args[i]}
		}
	}
	return nil
}
