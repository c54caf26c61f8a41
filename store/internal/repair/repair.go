// Package repair makes a damaged data directory sound again.
//
// It reads the old directory, and builds a new one inside it:
//
//  1. It merges what can be read of Pebble's tables into a new index. A lost block may have
//     overwritten or deleted any key in its range, so the older versions there are left out.
//  2. It replays what can be read of the log.
//  3. It links the sound segments, and copies the sound values out of the others.
//
// Nothing in the old directory changes until the new one is whole. One rename then commits the
// repair, and the rest can be done again after a crash. A server refuses the directory meanwhile.
package repair

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Config describes a repair. store.RepairOptions explains the settings. Report and Progress must not be nil.
type Config struct {
	FS                 vfs.FS
	Dir                string
	DryRun, LeaveGroup bool
	Report             io.Writer
	Progress           func(phase string, bytes int64)
	Now                time.Time
}

// Result is store.RepairResult.
type Result struct {
	Items, Bytes uint64
	Damaged      bool
	SetAside     string
}

func (r *Result) count(key []byte, it *record.Item, now time.Time) {
	if it.Live(now.UnixMilli()) {
		r.Items++
		r.Bytes += uint64(len(key) + it.Size())
	}
}

// job is one repair.
type job struct {
	Config
	ctx context.Context

	image  datadir.Image // the old directory's files
	old    *disk.Mapped  // shows them under their names in the image
	report *report
	result Result
}

func (j *job) path(names ...string) string {
	return j.FS.PathJoin(append([]string{j.Dir}, names...)...)
}

func (j *job) has(name string) bool { return disk.Exists(j.FS, j.path(name)) }

func (j *job) isSite() bool { return j.has(disk.MemberFile) || j.has(disk.JoinedFile) }

// isOutside reports whether a file of the image is under -G. A repair only reads such a file: the
// directory may be a copy, and the original's server may be writing there.
func (j *job) isOutside(name string) bool { return j.image[name] != j.path(name) }

// keep puts a file of the image at path as well.
func (j *job) keep(name, path string) error {
	if j.isOutside(name) {
		return disk.Copy(j.FS, j.image[name], path)
	}
	return vfs.LinkOrCopy(j.FS, j.image[name], path)
}

// segmentName returns the name that a segment has in an image.
func segmentName(number uint64) string { return disk.LogDir + "/" + wal.Name(number) }

// meter returns a function that reports progress, and fails once the repair is interrupted.
func (j *job) meter(phase string) func(int64) error {
	return func(bytes int64) error {
		j.Progress(phase, bytes)
		return j.ctx.Err()
	}
}

// Run repairs a directory.
func Run(ctx context.Context, c Config) (_ Result, err error) {
	j := &job{Config: c, ctx: ctx}
	if _, err := c.FS.Stat(c.Dir); errors.Is(err, fs.ErrNotExist) {
		return Result{}, errors.Unwrap(err)
	}
	if c.FS == vfs.Default { // Pebble's lock is about to be moved
		lock, err := disk.LockDir(c.Dir)
		if err != nil {
			return Result{}, err
		}
		defer func() { _ = lock.Close() }() // nothing was written
	}
	if j.has(disk.RepairedDir) && !c.DryRun {
		return j.finish()
	}
	if err := j.checkKind(); err != nil {
		return Result{}, err
	}
	lock, err := j.lockPebble()
	if errors.Is(err, disk.ErrLocked) {
		return Result{}, fmt.Errorf("%w: stop it first", err)
	}
	if err != nil {
		return Result{}, err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	found, err := j.examine()
	leaving := c.LeaveGroup && j.isSite()
	if err != nil || len(found) == 0 && !leaving {
		return j.result, err
	}
	j.result = Result{Damaged: true}
	if c.DryRun {
		return j.dryRun(found)
	}
	staging := j.path(disk.RepairingDir)
	if err := c.FS.RemoveAll(staging); err != nil {
		return Result{}, err
	}
	if err := j.build(staging, found); err != nil {
		return Result{}, errors.Join(err, c.FS.RemoveAll(staging))
	}
	if err := j.commit(staging); err != nil {
		return Result{}, err
	}
	return j.finish()
}

func (j *job) checkKind() error {
	err := datadir.CheckKind(j.FS, j.Dir)
	switch {
	case j.has(disk.ManifestFile):
		return errors.New("it is a backup, which cannot be repaired: back up into it again, which mends it, or restore another")
	case err != nil:
		return err
	case !j.has(disk.PebbleDir) && !j.has(disk.FormatFile):
		return fmt.Errorf("it has neither %s nor %s/, so it is not a Cairn data directory", disk.FormatFile, disk.PebbleDir)
	case j.isSite() && !j.LeaveGroup && !j.DryRun:
		return errors.New("it belongs to a site of a replicated group: move it aside and join again, which loses nothing, " +
			"or if no other site has the data, make a single server of it with --leave-group")
	}
	return nil
}

func (j *job) lockPebble() (io.Closer, error) {
	path := j.path(disk.PebbleDir, "LOCK")
	switch {
	case !j.has(disk.PebbleDir): // no server can open it
		return io.NopCloser(nil), nil
	case j.FS != vfs.Default:
		return j.FS.Lock(path)
	case j.DryRun:
		return disk.LockShared(path)
	}
	return disk.LockExclusive(path)
}

// examine reads everything, as a check does, and returns the damage that stopped it. Any other
// failure, such as a lack of permission, is no reason to give data up.
func (j *job) examine() (found []*damage.Error, err error) {
	note := func(cause error) {
		if all := damage.All(cause); len(all) > 0 {
			found = append(found, all...)
		} else {
			err = cmp.Or(err, cause)
		}
	}
	format, formatErr := datadir.ReadFormat(j.FS, j.Dir)
	note(formatErr)
	if format == 0 && formatErr == nil {
		note(damage.Missing(j.path(disk.FormatFile)))
	}
	image, listErr := datadir.List(j.FS, j.Dir, datadir.FormatVersion)
	note(listErr)
	j.image = image
	if !j.DryRun { // which keeps nothing
		note(j.reload())
	}
	if len(found) == 0 && err == nil {
		note(j.verify(format))
	}
	if len(found) > 0 { // the checks stop at the first damage, and only this file is not read again
		_, identityErr := datadir.ReadIdentity(j.FS, j.path(disk.IdentityFile))
		note(identityErr)
	}
	if err := cmp.Or(j.ctx.Err(), err); err != nil {
		return nil, err
	}
	j.old, err = disk.NewMapped(j.FS, j.image)
	return found, err
}

// reload is disk.Reload for the newest segments, since a repair links those that it finds sound.
func (j *job) reload() error {
	var numbers []uint64
	for name := range j.image {
		if number, ok := wal.ParseName(strings.TrimPrefix(name, disk.LogDir+"/")); ok {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	for _, number := range numbers[max(0, len(numbers)-wal.Unsealed):] {
		if j.isOutside(segmentName(number)) {
			continue
		}
		if err := disk.Reload(j.FS, j.image[segmentName(number)]); err != nil {
			return err
		}
	}
	return nil
}

// verify checks every file, and counts the items.
func (j *job) verify(format int) (err error) {
	if err := datadir.CheckBeforeWriting(j.FS, j.Dir, format); err != nil {
		return err
	}
	r, err := datadir.NewReader(j.FS, j.image)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	meter := j.meter("checking")
	if err := r.VerifyFiles(j.ctx, func(n int64) { _ = meter(n) }); err != nil { // it watches the context itself
		return err
	}
	return r.Explain(r.Scan([]byte{0}, func(name, value []byte, it *record.Item) (bool, error) {
		if it == nil {
			return true, nil
		}
		j.result.count(name[1:], it, j.Now)
		return true, meter(int64(len(value) + len(it.Value)))
	}))
}

// dryRun builds the index elsewhere, only for the report.
func (j *job) dryRun(found []*damage.Error) (_ Result, err error) {
	staging := j.FS.PathJoin(os.TempDir(), "cairn-repair-"+rand.Text())
	defer func() { err = errors.Join(err, j.FS.RemoveAll(staging)) }()
	if err := j.build(staging, found); err != nil {
		return Result{}, err
	}
	return j.result, j.printReport(j.FS.PathJoin(staging, reportFile))
}
