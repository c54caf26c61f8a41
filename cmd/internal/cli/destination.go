package cli

import (
	"fmt"

	"github.com/cairn-kv/cairn/cmd/internal/transfer"
)

// runToServer connects first, so that a wrong address is found before a long check of the source.
func (t *importer) runToServer() (_ string, err error) {
	login := &t.login
	if givenFor("to", t.flags) {
		login = &t.toLogin
	}
	t.delivery.Refused = func(key []byte, reason string) { t.warn(fmt.Sprintf("not imported: %q: %s", key, reason)) }
	if t.delivery.To, err = t.connect("--to", t.to, login); err != nil {
		return "", err
	}
	defer t.delivery.To.Close()
	if t.move {
		if t.delivery.MoveFrom, err = t.connect("--from", t.from, &t.login); err != nil {
			return "", err
		}
		defer t.delivery.MoveFrom.Close()
	}
	return t.run()
}

func (t *importer) connect(flag, list string, login *credentials) (*transfer.Target, error) {
	addresses, err := withPorts(flag, splitAddresses(list))
	if err != nil {
		return nil, err
	}
	options, err := login.options()
	if err != nil {
		return nil, err
	}
	return transfer.Connect(t.ctx, addresses, options)
}

// load imports from source, which args name on a command line.
func (t *importer) load(i transfer.Import, args ...string) (_ string, err error) {
	i.Report, i.KeepExisting, i.Replace = t.progress.in("importing"), t.keepExisting || t.move, t.replace
	var tally transfer.Tally
	if t.delivery.To != nil {
		tally, err = i.Send(t.ctx, t.delivery)
	} else {
		tally, err = t.loadDirectory(i, args)
	}
	switch details := t.describe(tally); {
	case err == nil && tally.Refused > 0:
		return "", fmt.Errorf("imported only %s%s", describeItems(tally.Items, tally.Bytes), details)
	case err == nil:
		return "imported " + describeItems(tally.Items, tally.Bytes) + details, nil
	case tally == transfer.Tally{}:
		return "", err
	case t.ctx.Err() != nil && t.delivery.To != nil: // the error will say no more than "interrupted"
		t.warn("imported so far: " + plural(tally.Items, "item") + details)
		return "", err
	default:
		return "", fmt.Errorf("%w; imported before that: %s%s", err, plural(tally.Items, "item"), details)
	}
}

func (t *importer) loadDirectory(i transfer.Import, args []string) (transfer.Tally, error) {
	c := t.config
	var flags []string
	if c.User != "" {
		flags = append(flags, "-u", c.User)
	}
	if t.keepExisting {
		flags = append(flags, "--keep-existing")
	}
	if t.replace {
		flags = append(flags, "--replace")
	}
	i.Again = transfer.Command(c.DataDir, c.DBFile, c.Store.LogDir, append(flags, args...)...)
	i.DBFile, i.LogDir = c.DBFile, c.Store.LogDir
	tally, err := i.Load(t.ctx, c.DataDir, c.Store)
	if err == nil && transfer.IsOutdated(c.DataDir, c.DBFile, c.Store.LogDir) {
		t.warn("memcachedb's files have changed since an earlier import, so the server will not start until you choose between its items and Cairn's: start it to see how")
	}
	return tally, err
}

// describe says what became of the items, beyond how many were stored.
func (t *importer) describe(tally transfer.Tally) (details string) {
	for _, part := range []struct {
		count uint64
		text  string
	}{
		{tally.Shortened, "of them will expire early, because the server cannot keep so late an expiry"},
		{tally.Unending, "of them will never expire, because the server ignores expiry"},
		{tally.Expired, "more had expired"},
		{tally.Kept, "more already had an item, which was kept"},
		{tally.Uncertain, "more may or may not have been stored by this import"},
		{tally.Refused, "more, named above, could not be stored"},
	} {
		if part.count > 0 {
			details += fmt.Sprintf("; %d %s", part.count, part.text)
		}
	}
	if t.replace {
		details += "; --replace removed " + plural(tally.Replaced, "item")
	}
	if t.move {
		details += fmt.Sprintf("; removed %s from %s", plural(tally.Removed, "item"), t.from)
	}
	return details
}
