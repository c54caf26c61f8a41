package serve

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// checkAssumedCap keeps a cap that nobody gave from evicting a store that was filled without it.
func checkAssumedCap(c config.Config) error {
	if !c.AssumedCap || !c.Store.Evict {
		return nil
	}
	var used int64
	for _, part := range []string{"pebble", "log"} {
		// What cannot be read is for the store to report.
		_ = filepath.Walk(filepath.Join(c.DataDir, part), func(_ string, info fs.FileInfo, err error) error {
			if err == nil {
				if s, ok := info.Sys().(*syscall.Stat_t); ok {
					used += s.Blocks * 512
				}
			}
			return nil
		})
	}
	if used > c.Store.MaxDisk/4*5 { // a compaction may have taken a quarter more
		return fmt.Errorf("the data directory %q holds %d MiB, and the default cap of %d MiB would evict from it: give the cap with --max-disk SIZE",
			c.DataDir, used/mib, c.Store.MaxDisk/mib)
	}
	return nil
}
