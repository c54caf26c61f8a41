package disk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

// The names in a data directory. Anything else in it is left alone.
const (
	// FormatFile holds the format's version. It is outside the database so that
	// a newer directory can be refused without opening it, and it is written
	// last, so it also says that the database must exist.
	FormatFile = "FORMAT"

	PebbleDir      = "pebble"
	LogDir         = "log"
	BallastDir     = "ballast"
	CheckpointsDir = "checkpoints"

	// LogsFile names a folder elsewhere that holds the newest segments of the log.
	LogsFile = "LOGS"

	// MemberFile has the IDs of a site and its group, as JSON. RaftDir is its log, and
	// IncomingDir holds the leader's data while that is being received.
	MemberFile  = "MEMBER"
	RaftDir     = "raft"
	IncomingDir = "incoming"

	// JoinedFile is made once a site has started, to show that MemberFile must exist.
	JoinedFile = RaftDir + "/JOINED"

	// RestoreDir exists only during a restore, or after one that was killed.
	RestoreDir = "restoring"

	// RestoredFile tells the first start after a restore to skip CAS values.
	RestoredFile = "RESTORED"

	// IdentityFile tells a store, and its backups, from all others.
	IdentityFile = "ID"

	// A repair makes a new data directory in RepairingDir, and renames that to RepairedDir
	// when it is whole, for as long as it takes to put it in place. What it sets aside stays
	// in DamagedDir.
	RepairingDir = "repairing"
	RepairedDir  = "repaired"
	DamagedDir   = "damaged"

	// ManifestFile marks a directory as a backup, which is not a data directory.
	ManifestFile = "BACKUP"

	// ArchiveFile marks an archive likewise, and says whose it is. It begins with ArchivePrefix.
	ArchiveFile   = "ARCHIVE"
	ArchivePrefix = "cairn archive "

	DirMode = 0o700
)

// MakeDir creates path and any missing parents, so that they survive a power cut.
func MakeDir(fsys vfs.FS, path string) error {
	if _, err := fsys.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(filepath.Clean(path))
	if parent != path {
		if err := MakeDir(fsys, parent); err != nil {
			return err
		}
	}
	if err := fsys.MkdirAll(path, DirMode); err != nil {
		return err
	}
	return SyncDir(fsys, parent)
}

// Exists reports whether there is anything at path.
func Exists(fsys vfs.FS, path string) bool {
	_, err := fsys.Stat(path)
	return err == nil
}

// ReadFile returns the content of a file, up to limit bytes.
func ReadFile(fsys vfs.FS, path string, limit int64) ([]byte, error) {
	f, err := fsys.Open(path)
	if err != nil {
		return nil, err
	}
	content, err := io.ReadAll(io.LimitReader(f, limit))
	return content, errors.Join(damage.OfRead(path, int64(len(content)), err), f.Close())
}

// SyncDir makes a directory's entries durable.
func SyncDir(fsys vfs.FS, path string) error {
	dir, err := fsys.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Replace gives a file new content, durably, and all at once.
func Replace(fsys vfs.FS, path string, content []byte) error {
	return replace(fsys, path, bytes.NewReader(bytes.Clone(content))) // a vfs.File may alter what it writes
}

// Copy is Replace with the content of another file.
func Copy(fsys vfs.FS, from, to string) error {
	source, err := fsys.Open(from)
	if err != nil {
		return err
	}
	return errors.Join(replace(fsys, to, source), source.Close())
}

func replace(fsys vfs.FS, path string, content io.Reader) error {
	f, err := fsys.Create(path+".tmp", vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, content)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, fsys.Remove(path+".tmp"))
	}
	if err := fsys.Rename(path+".tmp", path); err != nil {
		return err
	}
	return SyncDir(fsys, filepath.Dir(path))
}

// HasArchiveMarker reads the file, since a memcachedb's home may have something else of that name.
func HasArchiveMarker(fsys vfs.FS, dir string) bool {
	head, _ := ReadFile(fsys, fsys.PathJoin(dir, ArchiveFile), int64(len(ArchivePrefix))) // there is none if that fails
	return string(head) == ArchivePrefix
}

// Allocated returns the bytes of the blocks that the files in a folder take. What cannot be seen
// does not count.
func Allocated(fsys vfs.FS, folder string) (size int64) {
	names, _ := fsys.List(folder)
	for _, name := range names {
		if info, err := fsys.Stat(fsys.PathJoin(folder, name)); err == nil {
			if system, ok := info.Sys().(*syscall.Stat_t); ok {
				size += system.Blocks * 512
			}
		}
	}
	return size
}
