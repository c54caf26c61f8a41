package cli

import (
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

// rangeFlags are the flags that all range commands share.
type rangeFlags struct {
	remote
	prefix         string
	bounds         client.Range
	all            bool
	json, keysOnly bool
}

func (f *rangeFlags) addFlags(flags *pflag.FlagSet) {
	flags.SortFlags = false
	f.remote.addFlags(flags)
	flags.StringVar(&f.prefix, "prefix", "", "select the keys that begin with `P`")
	flags.StringVar(&f.bounds.Start, "from", "", "select the keys from `KEY` on, including that key")
	flags.StringVar(&f.bounds.End, "to", "", "select the keys before `KEY`")
	flags.BoolVar(&f.bounds.ExcludeStart, "exclude-from", false, "leave the --from key out of the range")
	flags.BoolVar(&f.bounds.IncludeEnd, "include-to", false, "include the --to key in the range")
	flags.BoolVar(&f.all, "all", false, "select every key; required for a change that has no bounds")
	flags.Uint32Var(&f.bounds.Limit, "limit", 0, "read or change at most `N` items; 0 is no limit")
	flags.BoolVar(&f.json, "json", false, "print one JSON object on each line")
	flags.BoolVar(&f.keysOnly, "keys-only", false, "print only keys; for a change, list the keys changed")
}

// selection returns the range that the flags describe.
func (f *rangeFlags) selection(flags *pflag.FlagSet, isChange bool) (client.Range, error) {
	r := f.bounds
	// An empty bound is most likely an unset shell variable, and would widen the range.
	for name, value := range map[string]string{"prefix": f.prefix, "from": r.Start, "to": r.End} {
		if flags.Changed(name) && !store.ValidKey([]byte(value)) {
			return r, usagef("--%s must be 1 to %d bytes, and is %d", name, store.MaxKeySize, len(value))
		}
	}
	bounded := f.prefix != "" || r.Start != "" || r.End != ""
	switch {
	case f.prefix != "" && (r.Start != "" || r.End != ""):
		return r, usagef("give either --prefix or --from and --to, not both")
	case r.ExcludeStart && r.Start == "":
		return r, usagef("--exclude-from needs --from")
	case r.IncludeEnd && r.End == "":
		return r, usagef("--include-to needs --to")
	case f.all && bounded:
		return r, usagef("--all cannot go with --prefix, --from or --to")
	case isChange && !bounded && !f.all:
		return r, usagef("this would change every item: give --prefix, --from or --to, or else --all")
	case f.prefix != "":
		r = client.Prefix(f.prefix)
		r.Limit = f.bounds.Limit
	}
	return r, nil
}
