package serve

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"syscall"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// spareFiles is the descriptors kept for logs, compactions, listeners, metrics
// and connections that are being closed.
const spareFiles = 96

// groupFiles is as many more for a replication log and the connections among sites.
const groupFiles = 192

// shareFiles divides the process's file descriptors, so that no number of
// clients can leave the store without any.
func shareFiles(c *config.Config) error {
	var limit syscall.Rlimit // Go has raised it as far as it may
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	spare := spareFiles
	if c.Group.Site != "" {
		spare += groupFiles
	}
	// Those servers raise the hard limit to suit -c where they may, so their start scripts do not.
	if wanted := (syscall.Rlimit{Cur: uint64(2 * (c.Server.MaxConns + spare))}); c.Replaces != "" && wanted.Cur > limit.Max {
		if wanted.Max = wanted.Cur; syscall.Setrlimit(syscall.RLIMIT_NOFILE, &wanted) == nil {
			limit = wanted
		}
	}
	files := int(min(limit.Cur, 1<<30))
	c.Store.MaxOpenFiles = min(max(files/8, files-spare-c.Server.MaxConns), files/2, 10_000)
	room := files - spare - c.Store.MaxOpenFiles
	if files < 2*spare+64 {
		return fmt.Errorf("the limit of %d open files is too low: raise it with ulimit -n, to at least %d", files, 2*spare+64)
	}
	if room < c.Server.MaxConns {
		c.Warnings = append(c.Warnings, fmt.Sprintf("taking %d connections, not %d, because of the limit of %d open files: raise it with ulimit -n",
			room, c.Server.MaxConns, files))
		c.Server.MaxConns = room
	}
	return nil
}

// paceCollector allows the heap a fixed amount of garbage, and less once that would take the process
// past its memory bound. By default Go allows as much as is live, which is too little for speed
// while the heap is small, and too much for the bound once clients have made it large.
func paceCollector(budget int64) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	usual := 12<<20 + min(budget/16, 256<<20)
	// The program's code takes over half of the 64 MiB by which the bound exceeds 1.25 budgets.
	ceiling := 24<<20 + budget/4 + min(budget/4, 32<<20)
	var adjust func(struct{})
	adjust = func(struct{}) {
		// Go never aims below 4 MiB times the ratio.
		live := max(4<<20, runtimeBytes("/gc/heap/live", "/gc/scan/stack"))
		overhead := runtimeBytes("/memory/classes/heap/unused", "/memory/classes/heap/stacks", "/memory/classes/other",
			"/memory/classes/metadata/other", "/memory/classes/metadata/mspan/inuse", "/memory/classes/metadata/mspan/free",
			"/memory/classes/profiling/buckets")
		allowance := max(min(usual, ceiling-overhead-live), live/5, 2<<20)
		debug.SetGCPercent(int(100 * allowance / live))
		// Large values leave holes in the heap, which only a limit makes Go hand back in time.
		debug.SetMemoryLimit(overhead + live + allowance + 4<<20)
		runtime.AddCleanup(new([32]byte), adjust, struct{}{}) // again after the next collection
	}
	adjust(struct{}{})
}

// runtimeBytes adds up some of the runtime's metrics.
func runtimeBytes(names ...string) (sum int64) {
	samples := make([]metrics.Sample, len(names))
	for i, name := range names {
		samples[i].Name = name + ":bytes"
	}
	metrics.Read(samples)
	for _, s := range samples {
		sum += int64(s.Value.Uint64())
	}
	return sum
}
