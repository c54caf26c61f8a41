package datadir

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// With Config.LogDir, each run writes the log in a new folder there.
// The data directory names that folder in disk.LogsFile for as long as it needs
// it: a clean Close leaves the directory whole, and the next Open after a crash
// first brings the logs home. So the option can change at any start, and a copy
// of the directory never takes the logs from the original.

// outsideLogs is the content of disk.LogsFile.
type outsideLogs struct {
	folder string
	owner  string // the data directory that made it
}

func readOutsideLogs(fsys vfs.FS, dir string) (logs outsideLogs, err error) {
	f, err := fsys.Open(fsys.PathJoin(dir, disk.LogsFile))
	if errors.Is(err, fs.ErrNotExist) {
		return logs, nil
	}
	if err != nil {
		return logs, err
	}
	_, err = fmt.Fscanf(io.LimitReader(f, 64<<10), "%q %q", &logs.folder, &logs.owner)
	if err := errors.Join(err, f.Close()); err != nil {
		return logs, damaged(disk.LogsFile, err)
	}
	return logs, nil
}

// files maps the logs' names in a data directory to their paths.
func (logs outsideLogs) files(fsys vfs.FS) (map[string]string, error) {
	if logs.folder == "" {
		return nil, nil
	}
	names, err := fsys.List(logs.folder)
	if err != nil {
		return nil, fmt.Errorf("it was not closed cleanly, and its latest writes are in a folder that cannot be read: %w", err)
	}
	files := map[string]string{}
	for _, name := range names {
		if _, ok := wal.ParseName(name); ok {
			files[disk.LogDir+"/"+name] = fsys.PathJoin(logs.folder, name)
		} else if strings.HasSuffix(name, ".log") { // Pebble's own, in format 1
			files[disk.PebbleDir+"/"+name] = fsys.PathJoin(logs.folder, name)
		}
	}
	return files, nil
}

func bringLogsHome(fsys vfs.FS, dir string) error {
	logs, err := readOutsideLogs(fsys, dir)
	if err != nil || logs.folder == "" {
		return err
	}
	files, err := logs.files(fsys)
	if err != nil {
		return err
	}
	for name, path := range files {
		if err := disk.Copy(fsys, path, fsys.PathJoin(dir, name)); err != nil {
			return err
		}
	}
	return logs.forget(fsys, dir)
}

func newOutsideLogs(fsys vfs.FS, dir, logDir string) (logs outsideLogs, err error) {
	if logs.owner, err = filepath.Abs(dir); err != nil {
		return logs, err
	}
	if logs.folder, err = filepath.Abs(filepath.Join(logDir, "cairn-logs-"+rand.Text()[:10])); err != nil {
		return logs, err
	}
	if err := disk.MakeDir(fsys, logs.folder); err != nil {
		return logs, fmt.Errorf("log directory: %w", err)
	}
	return logs, disk.Replace(fsys, fsys.PathJoin(dir, disk.LogsFile), fmt.Appendf(nil, "%q %q\n", logs.folder, logs.owner))
}

// forget is for logs that dir no longer needs.
func (logs outsideLogs) forget(fsys vfs.FS, dir string) error {
	if logs.folder == "" {
		return nil
	}
	if err := errors.Join(fsys.Remove(fsys.PathJoin(dir, disk.LogsFile)), disk.SyncDir(fsys, dir)); err != nil {
		return err
	}
	if owner, err := filepath.Abs(dir); err != nil || owner != logs.owner {
		return err
	}
	return fsys.RemoveAll(logs.folder)
}
