package backup

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// ErrOtherStore is wrapped by the refusal to replace what is not a backup of the same store.
var ErrOtherStore = errors.New("not a backup of this store")

// Target is where a backup goes. It may not lie inside the data directory.
//
// A data directory has a lasting identity, which its backups and the directories restored from
// them share, as do the sites of a group. A backup replaces only one with the same identity, or
// one that has none because it is of format 1.
type Target struct {
	Path string

	// Force lets it replace the backup of another store.
	Force bool
}

// checkOwner refuses to replace an earlier backup with that of another store.
func (t Target) checkOwner(earlier manifest, identity datadir.Identity) error {
	shared := slices.ContainsFunc(earlier.identity, func(name string) bool { return slices.Contains(identity, name) })
	if t.Force || shared || len(earlier.identity) == 0 {
		return nil
	}
	return fmt.Errorf("%q is %w: it has %d items from %s, of a store whose ID file differs", t.Path, ErrOtherStore, earlier.items, earlier.created.Format(time.RFC3339))
}

// checkOutside refuses a place that the server, or the loss of its directory, would take away.
func (t Target) checkOutside(image store.Image) error {
	dir := filepath.Dir(image[disk.FormatFile])
	if parent := filepath.Dir(dir); filepath.Base(parent) == disk.CheckpointsDir && exists(filepath.Join(filepath.Dir(parent), disk.FormatFile)) {
		dir = filepath.Dir(parent)
	}
	return disk.CheckOutside(t.Path, dir)
}

func identityOf(image store.Image) (datadir.Identity, error) {
	if image[disk.IdentityFile] == "" {
		return nil, nil
	}
	return datadir.ReadIdentity(vfs.Default, image[disk.IdentityFile])
}

// itemsIn returns how many items a backup in dir holds, or 0 if it cannot be read.
func (m manifest) itemsIn(ctx context.Context, dir string, progress Progress) uint64 {
	if m.version > 1 || len(m.entries) == 0 {
		return m.items
	}
	contents, _ := store.Verify(ctx, m.image(dir), progress.in("comparing")) // it is about to be replaced
	return contents.Items
}
