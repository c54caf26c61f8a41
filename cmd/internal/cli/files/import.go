package files

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/cli/remote"
	"github.com/cairn-kv/cairn/cmd/internal/memcachedb"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

// importer is the flags of cairn import, and one run of it.
type importer struct {
	*task
	transfer.Import
	from, to       string
	move           bool
	login, toLogin remote.Login

	// These are set when the source is opened.
	sourceArgs []string // name it on a command line, from any directory
	hasNoLogs  bool     // it is memcachedb's files, without any log
	hasBoth    bool     // it is a directory with both memcachedb's files and Cairn's
}

func newImport() *cobra.Command {
	t := new(importer)
	cmd := withTask(&cobra.Command{
		Use: "import SOURCE", Short: "Load items from a dump or a backup, from memcachedb's files or from a running server", Args: command.ArgumentCount(0, 1),
		Long: `Load items into a data directory whose server is stopped, or with --to into a running
server, group or proxy. They replace any items with the same keys, so an import can
be run again.

SOURCE is recognised by its content:
  - the output of cairn dump or db_dump, gzipped or not; "-" is standard input
  - whatever cairn restore takes: a backup, a tar of one, or a stopped data directory
  - a memcachedb home directory or database file, which is never changed

To read the items from a running server instead, give --from and no SOURCE.

The flags for TLS and passwords apply to both --from and --to. If the two servers
differ, give the flags that begin with --to- for the second.`,
		Example: `  cairn import -H /var/lib/cairn users.dump.gz
  cairn import -H /data1/memcachedb /data1/memcachedb
  cairn import -H /var/lib/cairn --from 127.0.0.1:21201
  cairn import --to site1:11211,site2:11211,site3:11211 users.dump.gz
  cairn import --from shard1:11211 --to proxy:11211 --move`,
	}, t.run, "data-dir", "log-dir", "db-file", "memory-limit", "user")
	flags := cmd.Flags()
	flags.StringVar(&t.from, "from", "", "read from the running memcachedb, memcached or Cairn at `HOST:PORT`")
	flags.StringVar(&t.to, "to", "", "load the running server or proxy at `HOST:PORT`; for a group, list its sites with commas")
	flags.BoolVar(&t.KeepExisting, "keep-existing", false, "leave alone each key that already has an item")
	flags.BoolVar(&t.Replace, "replace", false, "first remove all of the data directory's items")
	flags.BoolVar(&t.move, "move", false, "as --keep-existing, and remove from the --from server each item whose key --to keeps elsewhere")
	t.login.AddFlags(flags)
	t.addToLoginFlags(flags)
	flags.Lookup("log-dir").Usage = "the `DIR` that holds memcachedb's logs, if it ran with -G"
	flags.Lookup("db-file").Usage = "the file `NAME` of memcachedb's database, if it ran with -f"
	flags.Lookup("memory-limit").Usage = "memory for caches during the import: `MB` is in MiB, or has a unit, such as 2g"
	return cmd
}

// addToLoginFlags adds the flags of a Login again, for the server of --to.
func (t *importer) addToLoginFlags(flags *pflag.FlagSet) {
	own := pflag.NewFlagSet("to", pflag.ContinueOnError)
	t.toLogin.AddFlags(own)
	own.VisitAll(func(f *pflag.Flag) {
		f.Usage = "as --" + f.Name
		if f.Value.Type() == "string" {
			f.Usage += " `FILE`"
		}
		f.Usage += ", but only for --to"
		f.Name, f.Shorthand = "to-"+f.Name, ""
		flags.AddFlag(f)
	})
}

func (t *importer) hasToLogin() (given bool) {
	t.flags.Visit(func(f *pflag.Flag) { given = given || strings.HasPrefix(f.Name, "to-") })
	return given
}

// prepare checks the flags and the destination. It comes first, since checking the source may take long.
func (t *importer) prepare() (err error) {
	switch toServer := t.flags.Changed("to"); {
	case (t.from == "") == (len(t.args) == 0):
		return command.Usagef("give either SOURCE or --from; see cairn import --help")
	case toServer && t.flags.Changed("data-dir"):
		return command.Usagef("give either -H or --to; a data directory to read from is the SOURCE")
	case toServer && t.Replace:
		return command.Usagef("--replace is only for a data directory, not for --to")
	case t.move && (!toServer || t.from == ""):
		return command.Usagef("--move needs --from and --to")
	case !toServer && t.hasToLogin():
		return command.Usagef("the flags that begin with --to- need --to")
	case !toServer:
		return t.keepOwner()
	case !t.hasToLogin():
		t.toLogin = t.login
	}
	t.To, err = t.connect("--to", t.to, t.toLogin)
	if err == nil && t.move {
		t.KeepExisting = true
		t.MoveFrom, err = t.connect("--from", t.from, t.login)
	}
	return err
}

func (t *importer) connect(flag, list string, login remote.Login) (*transfer.Target, error) {
	addresses, options, err := login.Resolve(flag, list)
	if err != nil {
		return nil, err
	}
	return transfer.Connect(t.ctx, addresses, options) // the task's end hangs up
}

func (t *importer) run(task *task) (string, error) {
	t.task = task
	t.DBFile = t.config.DBFile
	if t.flags.Changed("log-dir") { // the server's own setting is not memcachedb's
		t.LogDir = t.config.Store.LogDir
	}
	t.Report = t.progress.in("importing")
	t.Refused = func(key []byte, reason string) { t.warn("not imported: %q: %s", key, reason) }
	if err := t.prepare(); err != nil {
		return "", err
	}
	source, err := t.openSource()
	if err != nil {
		return "", err
	}
	tally, err := t.load(source)
	details := t.describe(tally)
	switch {
	case err != nil && tally == transfer.Tally{}:
		return "", err
	case err != nil && t.ctx.Err() != nil && t.To != nil: // the error will say no more than "interrupted"
		t.warn("imported so far: %s%s", command.Plural(tally.Items, "item"), details)
		return "", err
	case err != nil:
		return "", fmt.Errorf("%w; imported before that: %s%s", err, command.Plural(tally.Items, "item"), details)
	case tally.Refused > 0:
		return "", fmt.Errorf("imported only %s%s", describeItems(tally.Items, tally.Bytes), details)
	}
	if t.hasBoth {
		t.warn("%q holds both memcachedb's files and Cairn's, and these were memcachedb's items; for Cairn's, import what cairn dump writes", t.sourceArgs[0])
	}
	if t.hasNoLogs {
		details += "; there were no log.* files to replay"
	}
	return "imported " + describeItems(tally.Items, tally.Bytes) + details, nil
}

func (t *importer) load(source *transfer.Source) (transfer.Tally, error) {
	if t.To != nil {
		return t.Send(t.ctx, source)
	}
	var flags []string
	if t.config.User != "" {
		flags = append(flags, "-u", t.config.User)
	}
	if t.KeepExisting {
		flags = append(flags, "--keep-existing")
	}
	if t.Replace {
		flags = append(flags, "--replace")
	}
	dir := t.config.DataDir
	t.Again = memcachedb.ImportCommand(dir, t.DBFile, t.LogDir, append(flags, t.sourceArgs...)...)
	tally, err := t.Load(t.ctx, source, dir, t.config.Store)
	if err == nil && memcachedb.IsOutdated(dir, t.DBFile, t.LogDir) {
		t.warn("memcachedb's files have changed since an earlier import, so the server will not start until you choose between its items and Cairn's: start it to see how")
	}
	return tally, err
}

// describe says what became of the items, beyond how many were stored.
func (t *importer) describe(tally transfer.Tally) (details string) {
	mention := func(count uint64, text string) {
		if count > 0 {
			details += fmt.Sprintf("; %d %s", count, text)
		}
	}
	mention(tally.Shortened, "of them will expire early, because the server cannot keep so late an expiry")
	mention(tally.Unending, "of them will never expire, because the server ignores expiry")
	mention(tally.Expired, "more had expired")
	mention(tally.Kept, "more already had an item, which was kept")
	mention(tally.Uncertain, "more may or may not have been stored by this import")
	mention(tally.Refused, "more, named above, could not be stored")
	if t.Replace {
		details += "; --replace removed " + command.Plural(tally.Replaced, "item")
	}
	if t.move {
		details += fmt.Sprintf("; removed %s from %s", command.Plural(tally.Removed, "item"), t.from)
	}
	return details
}

// openSource tells what the source is by its content.
func (t *importer) openSource() (*transfer.Source, error) {
	t.sourceArgs = t.args
	switch {
	case t.from != "":
		return t.openServer()
	case t.args[0] == "-":
		return t.openStream(t.stdin())
	case backup.IsArchive(t.args[0]):
		return nil, errors.New("the source is an archive: pipe what cairn dump writes of it to cairn import -")
	}
	path, err := filepath.Abs(t.args[0])
	if err != nil {
		return nil, err
	}
	t.sourceArgs = []string{path}
	_, formatErr := os.Stat(filepath.Join(path, "FORMAT"))
	isStore := formatErr == nil
	info, err := os.Stat(path)
	switch {
	case backup.IsBackup(path), isStore && !memcachedb.HasDatabase(path, t.DBFile):
		if t.isDestination(path) {
			return nil, command.Usagef("%q is the data directory itself: give another with -H", path)
		}
		return t.openStore(path, nil, "")
	case err == nil && info.IsDir(), memcachedb.IsDatabase(path):
		// A home may have become a data directory too, and its import may be run again.
		t.hasBoth = isStore && !t.isDestination(path)
		return t.openHome(path)
	}
	return t.openFile(path)
}

func (t *importer) openServer() (*transfer.Source, error) {
	options, err := t.login.Options()
	if err != nil {
		return nil, err
	}
	address := remote.WithPort(t.from)
	source, err := transfer.FromServer(t.ctx, address, options)
	if err == nil && strings.Contains(address, "/") {
		address, err = filepath.Abs(address)
	}
	t.sourceArgs = append(t.login.Arguments(), "--from", address)
	return source, err
}

// openFile first checks a dump that can be read twice, so that damage changes nothing.
func (t *importer) openFile(path string) (*transfer.Source, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	t.atEnd(f.Close)
	_, seekErr := f.Seek(0, io.SeekStart)
	in := bufio.NewReader(f)
	if seekErr != nil || transfer.IsTar(in) {
		return t.openStream(in)
	}
	if err := transfer.FromStream(in).Check(t.ctx, t.progress.in("checking")); err != nil {
		return nil, fmt.Errorf("%s: %w; nothing was imported", t.args[0], err)
	}
	_, err = f.Seek(0, io.SeekStart)
	return transfer.FromStream(f), err
}

func (t *importer) openStream(r io.Reader) (*transfer.Source, error) {
	in := bufio.NewReader(r)
	if !transfer.IsTar(in) {
		return transfer.FromStream(in), nil
	}
	scratch, err := t.scratch()
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(scratch, 0o700); err != nil {
		return nil, err
	}
	return t.openStore("", in, scratch)
}

func (t *importer) isDestination(path string) bool {
	source, _ := os.Stat(path) // it has been listed
	target, err := os.Stat(t.config.DataDir)
	return err == nil && t.To == nil && os.SameFile(source, target)
}

// openStore takes the arguments of openStopped, and checks the store first.
func (t *importer) openStore(dir string, tar io.Reader, scratch string) (*transfer.Source, error) {
	image, err := t.openStopped(dir, tar, scratch)
	if errors.Is(err, store.ErrLocked) {
		return nil, fmt.Errorf("%w: stop it first, or import what cairn dump writes", err)
	} else if err != nil {
		return nil, err
	}
	if _, err := store.Verify(t.ctx, image, t.progress.in("checking")); err != nil {
		return nil, fmt.Errorf("%w; nothing was imported", err)
	}
	view, err := t.itemsOf(image)
	return transfer.FromView(view), err
}

func (t *importer) openHome(path string) (*transfer.Source, error) {
	home, err := memcachedb.FindHome(path, t.DBFile, t.LogDir)
	if err == nil && t.To == nil {
		t.Baseline, err = home.Baseline()
	}
	if err != nil {
		return nil, err
	}
	t.hasNoLogs = len(home.Logs) == 0
	scratch, err := t.scratch()
	if err != nil {
		return nil, err
	}
	database, err := home.Recover(t.ctx, scratch, t.progress.in("copying"))
	return transfer.FromMemcachedb(database), err
}

// scratch returns a path for a copy of the source, which goes when the task ends. The copy is as
// large as the data, so it is on the disk meant for that, if there is one.
func (t *importer) scratch() (path string, err error) {
	if t.To != nil {
		path, err = os.MkdirTemp("", "cairn-import")
	} else {
		path = filepath.Join(t.config.DataDir, "import-copy")
		err = os.RemoveAll(path)
	}
	if err != nil {
		return "", err
	}
	_, statErr := os.Stat(t.config.DataDir)
	t.atEnd(func() error {
		err := os.RemoveAll(path)
		if t.To == nil && statErr != nil {
			_ = os.Remove(t.config.DataDir) // a new one goes only if nothing was imported
		}
		return err
	})
	return path, nil
}
