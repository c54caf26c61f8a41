// Package files has the commands that work on data directories, backups, archives and dumps.
// Each runs as a task, which shows its progress, stops at a signal, and ends by saying what it did.
package files

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

// Commands returns the commands of this package.
func Commands() []*cobra.Command {
	return []*cobra.Command{newBackup(), newRestore(), newCheck(), newHistory(), newRepair(), newDump(), newImport()}
}

// task is one run of a command.
type task struct {
	ctx      context.Context // ends at SIGINT or SIGTERM
	config   config.Config
	cmd      *cobra.Command
	flags    *pflag.FlagSet
	args     []string
	progress progress
	deferred []func() error

	// streams is set by a task whose standard output is data. Its result is then
	// shown only on a terminal.
	streams bool
}

// withTask completes cmd, which takes --config and the server's settings of the given names.
// run returns the text that says what it did.
func withTask(cmd *cobra.Command, run func(*task) (string, error), settings ...string) *cobra.Command {
	config.AddFileFlag(cmd.Flags())
	config.AddSettings(cmd.Flags(), settings...)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return command.WithConfig(cmd, func(ctx context.Context, c config.Config) error {
			t := &task{ctx: ctx, config: c, cmd: cmd, flags: cmd.Flags(), args: args, progress: progress{bytes: map[string]int64{}, totals: map[string]int64{}}}
			if command.IsTerminal(cmd.ErrOrStderr()) {
				t.progress.terminal = cmd.ErrOrStderr()
			}
			return t.finish(run(t))
		})
	}
	return cmd
}

// atEnd is Go's defer for a whole task. An error from fn fails the task.
func (t *task) atEnd(fn func() error) { t.deferred = append(t.deferred, fn) }

func (t *task) finish(result string, err error) error {
	if identity := t.flags.Lookup("identity"); errors.Is(err, backup.ErrNoIdentity) && identity != nil && identity.Value.String() == "" {
		err = fmt.Errorf("%w: give its key with --identity", err)
	}
	for _, fn := range slices.Backward(t.deferred) {
		err = errors.Join(err, fn())
	}
	t.progress.show("")
	out := t.cmd.OutOrStdout()
	if t.streams {
		out = t.progress.terminal
	}
	if err == nil && out != nil {
		_, err = fmt.Fprintln(out, printable.Lines(result))
	}
	return err
}

// flag returns the text of one of the command's flags.
func (t *task) flag(name string) string { return t.flags.Lookup(name).Value.String() }

func (t *task) isOn(name string) bool { return t.flag(name) == "true" }

func (t *task) warn(format string, args ...any) {
	t.progress.show("")
	t.cmd.PrintErrln("cairn: warning:", printable.Line(fmt.Sprintf(format, args...)))
}

// Write writes to standard output, after taking the line of progress away.
func (t *task) Write(p []byte) (int, error) {
	t.progress.show("")
	return t.cmd.OutOrStdout().Write(p)
}

// stdin returns standard input. A read of it ends with the task's context, even if nothing is arriving.
func (t *task) stdin() io.Reader {
	r, w := io.Pipe()
	context.AfterFunc(t.ctx, func() { w.CloseWithError(t.ctx.Err()) })
	go func() {
		// The struct hides a file's WriteTo, which would use a smaller buffer.
		_, err := io.CopyBuffer(w, struct{ io.Reader }{t.cmd.InOrStdin()}, make([]byte, 256<<10))
		w.CloseWithError(err)
	}()
	return r
}

// openTar opens a source of restore that is not an archive. It returns nil if that is a directory.
func (t *task) openTar(source string) (io.Reader, error) {
	if source == "-" {
		return t.stdin(), nil
	}
	f, err := os.Open(source)
	if err != nil {
		return nil, err
	}
	t.atEnd(f.Close)
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return nil, nil
	}
	return f, nil
}

// openStopped opens a backup or a stopped server's data directory until the task ends. If tar is
// not nil, it unpacks that in scratch instead.
func (t *task) openStopped(dir string, tar io.Reader, scratch string) (image store.Image, err error) {
	var lock io.Closer
	if tar != nil {
		image, lock, err = backup.OpenTar(t.ctx, tar, scratch, t.progress.add)
	} else if err = transfer.CheckFinished(dir); err == nil {
		image, lock, err = backup.Open(t.ctx, dir, t.progress.add)
	}
	if err == nil {
		t.atEnd(lock.Close)
	}
	return image, err
}

// itemsOf shows the items of an image as a server would serve them.
func (t *task) itemsOf(image store.Image) (store.View, error) {
	reader, err := store.NewReader(image)
	if err != nil {
		return nil, err
	}
	t.atEnd(reader.Close)
	return rangeops.Finished(reader, reader.Unfinished(), store.TimeOf(time.Now())), nil
}

const progressEvery = 200 * time.Millisecond

// progress keeps one line up to date on a terminal, and is silent elsewhere.
type progress struct {
	terminal io.Writer // nil if there is none

	mu      sync.Mutex
	bytes   map[string]int64
	totals  map[string]int64 // of the phases for which that is known
	shownAt time.Time
}

func (p *progress) begin(phase string, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.bytes[phase], p.totals[phase] = 0, total
}

func (p *progress) add(phase string, bytes int64) {
	if p.terminal == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.bytes[phase] += bytes
	if time.Since(p.shownAt) >= progressEvery {
		p.shownAt = time.Now()
		line := phase + ": " + formatBytes(p.bytes[phase])
		if total := p.totals[phase]; total > 0 {
			line += " of " + formatBytes(total)
		}
		p.show(line)
	}
}

func (p *progress) in(phase string) func(int64) { return func(bytes int64) { p.add(phase, bytes) } }

// show replaces the line. An empty one makes way for other output.
func (p *progress) show(line string) {
	if p.terminal != nil {
		_, _ = fmt.Fprint(p.terminal, "\r\x1b[K", line)
	}
}

func formatBytes(n int64) string {
	if n < 1024 {
		return command.Plural(uint64(n), "byte")
	}
	size, unit := float64(n)/1024, 0
	for size >= 1024 {
		size /= 1024
		unit++
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
}

func describeItems(items, bytes uint64) string {
	return command.Plural(items, "item") + ", " + command.Plural(bytes, "byte")
}
