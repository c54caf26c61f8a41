package storetest

import (
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store/internal/wal"
)

// CalledBy tells a hook whose operation it is.
func CalledBy(function string) bool { return strings.Contains(string(debug.Stack()), function) }

// IsSegment reports whether a path names a segment of a log.
func IsSegment(path string) bool {
	_, ok := wal.ParseName(filepath.Base(path))
	return ok && filepath.Base(filepath.Dir(path)) != "ballast"
}

// IsSync reports whether an operation syncs a file.
func IsSync(op errorfs.Op) bool {
	return op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData
}

// IsLogSync reports whether an operation syncs a segment.
func IsLogSync(op errorfs.Op) bool { return IsSegment(op.Path) && IsSync(op) }
