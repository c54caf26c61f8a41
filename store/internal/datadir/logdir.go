package datadir

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// With Config.LogDir, the log is written in a new folder there. The data directory names that
// folder in disk.LogsFile for as long as it needs it, and a clean Close leaves the directory
// whole. After a crash, Open goes on in the same folder, which takes no room. If the option has
// changed, or the directory is a copy, it first brings the logs home instead. So a copy never
// takes the logs from the original.

// outsideLogs is the content of disk.LogsFile.
type outsideLogs struct {
	folder string
	owner  string // the data directory that made it
}

func readOutsideLogs(fsys vfs.FS, dir string) (logs outsideLogs, err error) {
	path := fsys.PathJoin(dir, disk.LogsFile)
	content, err := disk.ReadFile(fsys, path, 64<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return logs, nil
	}
	if err != nil {
		return logs, err
	}
	if _, err := fmt.Sscanf(string(content), "%q %q", &logs.folder, &logs.owner); err != nil || !filepath.IsAbs(logs.folder) {
		return outsideLogs{}, damage.In(path, "it does not name a folder")
	}
	return logs, nil
}

// serves reports whether dir can go on writing in the folder, if it is to write in logDir.
func (logs outsideLogs) serves(dir, logDir string) bool {
	owner, ownerErr := filepath.Abs(dir)
	parent, parentErr := filepath.Abs(logDir)
	return logDir != "" && ownerErr == nil && parentErr == nil && logs.owner == owner && filepath.Dir(logs.folder) == parent
}

// files maps the logs' names in a data directory to their paths.
func (logs outsideLogs) files(fsys vfs.FS) (map[string]string, error) {
	if logs.folder == "" {
		return nil, nil
	}
	names, err := fsys.List(logs.folder)
	if errors.Is(err, fs.ErrNotExist) {
		err = damage.Missing(logs.folder)
	}
	if err != nil {
		return nil, fmt.Errorf("it was not closed cleanly, and its latest writes are in a folder that cannot be read, which its %s file names: %w", disk.LogsFile, err)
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

func (logs outsideLogs) bringHome(fsys vfs.FS, dir string) error {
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
