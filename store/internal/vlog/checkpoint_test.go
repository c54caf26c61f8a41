package vlog

import (
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// openCheckpoint makes one, and goes on in it. It begins meanwhile once the checkpoint has
// chosen its tables, and gives that time to overtake, unless it is held back.
func (r *rig) openCheckpoint(meanwhile func()) {
	done := make(chan struct{})
	begin := sync.OnceFunc(func() {
		go func() {
			defer close(done)
			meanwhile()
		}()
		select {
		case <-done:
		case <-time.After(200 * time.Millisecond):
		}
	})
	must(r.t, disk.MakeDir(r.disk, "/copy"))
	r.watch(func(op errorfs.Op) {
		if op.Kind == errorfs.OpCreate && strings.HasPrefix(op.Path, "/copy/pebble/marker.manifest") {
			begin()
		}
	})
	must(r.t, r.Checkpoint(r.t.Context(), "/copy/pebble", "/copy/log"))
	<-done
	r.kill()
	r.dir = "/copy"
	r.open()
}

func TestCheckpointKeepsTheSegmentsThatItNeeds(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.put("a", large("a"))
	r.openCheckpoint(func() {
		r.put("b", "small")
		r.seal()
		r.collect(1)
	})
	r.expect("a", large("a"))
}

// Imported tables pass by the log, so a replay cannot make up for them.
func TestCheckpointDoesNotStraddleAnImport(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	i := r.BeginImport()
	tables := r.table(i, "a")
	r.openCheckpoint(func() {
		must(t, i.Ingest(t.Context(), tables))
		r.put("later", "small")
	})
	if r.get("later") != missing {
		r.expect("a", large("a"))
	}
}
