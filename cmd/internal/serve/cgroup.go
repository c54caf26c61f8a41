package serve

import (
	"fmt"
	"io/fs"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/store"
)

const mib = 1 << 20

// memoryWarning says so if the kernel may kill the server for memory that it is
// entitled to. root is the file system, which has no limit to find except on Linux.
func memoryWarning(c config.Config, root fs.FS) string {
	overhead := int64(64 * mib)
	if c.Group.Site != "" {
		overhead += 32 * mib
	}
	bound, limit := c.Store.Memory/4*5+overhead, memoryLimit(root)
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
		for dir, top := path.Clean("/"+group), false; !top; dir, top = path.Dir(dir), dir == "/" {
			if n, err := strconv.ParseInt(lines(path.Join(mount[4], dir, file))[0], 10, 64); err == nil {
				limit = min(limit, n)
			}
		}
	}
	return limit
}
