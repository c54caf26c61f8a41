//go:build !linux

package disk

import "github.com/cockroachdb/pebble/v2/vfs"

// Apply implements vfs.OpenOption. It does nothing, since only Linux's cache is known to need it.
func (BypassCache) Apply(vfs.File) {}
