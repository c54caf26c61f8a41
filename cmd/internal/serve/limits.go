package serve

import (
	"fmt"
	"io/fs"
	"math"
	"os"
	"path"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/store"
)

const (
	mib = 1 << 20

	// spareFiles is the descriptors kept for logs, compactions, listeners, metrics
	// and connections that are being closed.
	spareFiles = 96
	// groupFiles is as many more for a replication log and the connections among sites.
	groupFiles = 192
)

// shareFiles divides the process's file descriptors, so that no number of
// clients can leave the store without any.
func (p *process) shareFiles() error {
	var limit syscall.Rlimit // Go has raised it as far as it may
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	spare := spareFiles
	if p.Group.Site != "" {
		spare += groupFiles
	}
	// memcached and memcachedb raise the hard limit to suit -c where they may, so their start scripts do not.
	wanted := uint64(2 * (p.Server.MaxConns + spare))
	if p.Replaces != "" && wanted > limit.Max {
		if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: wanted, Max: wanted}); err == nil {
			limit.Cur = wanted
		}
	}
	files := int(min(limit.Cur, 1<<30))
	p.Store.MaxOpenFiles = min(max(files/8, files-spare-p.Server.MaxConns), files/2, 10_000)
	room := files - spare - p.Store.MaxOpenFiles
	if files < 2*spare+64 {
		return fmt.Errorf("the limit of %d open files is too low: raise it with ulimit -n, to at least %d", files, 2*spare+64)
	}
	if room < p.Server.MaxConns {
		p.Warnf("taking %d connections, not %d, because of the limit of %d open files: raise it with ulimit -n",
			room, p.Server.MaxConns, files)
		p.Server.MaxConns = room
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

// memoryWarning says so if the kernel may kill the server for memory that it is
// entitled to. root is the file system, which has no limit to find except on Linux.
func memoryWarning(c config.Config, root fs.FS) string {
	overhead := int64(64 * mib)
	if c.Group.Site != "" {
		overhead += 32 * mib
	}
	bound := c.Store.Memory/4*5 + overhead
	limit := memoryLimit(root)
	if bound <= limit {
		return ""
	}
	advice := "raise the limit"
	if fits := (limit - overhead) / 5 * 4; fits >= store.MinMemory {
		advice = fmt.Sprintf("give -m %d or less, or %s", fits/mib, advice)
	}
	return fmt.Sprintf("with -m %d the server may use %d MiB, and be killed at its container's memory limit of %d MiB: %s",
		c.Store.Memory/mib, (bound+mib-1)/mib, limit/mib, advice)
}

// memoryLimit returns the lowest limit of the process's control group, and of those
// above it that are visible, in either version of cgroups.
func memoryLimit(root fs.FS) int64 {
	lines := func(name string) []string {
		text, _ := fs.ReadFile(root, strings.TrimPrefix(name, "/")) // what cannot be read sets no limit
		return strings.Split(string(text), "\n")
	}
	hasMemory := func(list string) bool { return slices.Contains(strings.Split(list, ","), "memory") }
	groups := map[string]string{} // by the type of their file system
	for _, line := range lines("/proc/self/cgroup") {
		if fields := strings.SplitN(line, ":", 3); len(fields) == 3 && fields[1] == "" {
			groups["cgroup2"] = fields[2]
		} else if len(fields) == 3 && hasMemory(fields[1]) {
			groups["cgroup"] = fields[2]
		}
	}
	limit := int64(math.MaxInt64)
	for _, line := range lines("/proc/self/mountinfo") {
		before, after, _ := strings.Cut(line, " - ")
		mount, system := strings.Fields(before), strings.Fields(after)
		if len(mount) < 5 || len(system) < 3 || system[0] == "cgroup" && !hasMemory(system[2]) {
			continue
		}
		// A container is often given only its own part of the tree.
		group, ok := strings.CutPrefix(groups[system[0]]+"/", strings.TrimSuffix(mount[3], "/")+"/")
		if !ok || groups[system[0]] == "" {
			continue
		}
		file := map[string]string{"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}[system[0]]
		dir := mount[4]
		for name := range strings.SplitSeq(path.Clean("/"+group), "/") {
			dir = path.Join(dir, name)
			if n, err := strconv.ParseInt(lines(path.Join(dir, file))[0], 10, 64); err == nil {
				limit = min(limit, n)
			}
		}
	}
	return limit
}
