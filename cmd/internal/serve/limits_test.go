package serve

import (
	"strings"
	"testing"
	"testing/fstest"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/store"
)

func TestMemoryLimitIsWarnedOf(t *testing.T) {
	const (
		v2       = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
		v1       = "33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n36 32 0:33 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
		v1Docker = "36 32 0:33 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
		tooLow   = "may use 384 MiB, and be killed at its container's memory limit of 256 MiB: give -m 153 or less"
	)
	for name, test := range map[string]struct {
		mounts, groups, limits, want string
	}{
		"no cgroups":   {},
		"v2 container": {v2, "0::/\n", "memory.max=268435456", tooLow},
		"v2 with none": {v2, "0::/\n", "memory.max=max", ""},
		"v2 exactly":   {v2, "0::/\n", "memory.max=402653184", ""},
		"v2 tiny":      {v2, "0::/\n", "memory.max=67108864", "64 MiB: raise the limit"},
		"v2 parent":    {v2, "0::/pod/c\n", "pod/memory.max=268435456 pod/c/memory.max=max other/memory.max=1", tooLow},
		"v1 host":      {v1, "4:memory:/a\n1:cpu:/b\n", "memory/a/memory.limit_in_bytes=268435456 memory/b/memory.limit_in_bytes=1", tooLow},
		"v1 with none": {v1, "4:memory:/\n", "memory/memory.limit_in_bytes=9223372036854771712", ""},
		"v1 container": {v1Docker, "4:memory:/docker/abc\n0::/\n", "memory/memory.limit_in_bytes=268435456", tooLow},
		"v1 another's": {v1Docker, "4:memory:/docker/abcd\n", "memory/memory.limit_in_bytes=268435456", ""},
	} {
		root := fstest.MapFS{"proc/self/mountinfo": {Data: []byte(test.mounts)}, "proc/self/cgroup": {Data: []byte(test.groups)}}
		for limit := range strings.FieldsSeq(test.limits) {
			path, value, _ := strings.Cut(limit, "=")
			root["sys/fs/cgroup/"+path] = &fstest.MapFile{Data: []byte(value + "\n")}
		}
		got := memoryWarning(config.Config{Store: store.Options{Memory: 256 * mib}}, root)
		if !strings.Contains(got, test.want) || (got == "") != (test.want == "") {
			t.Errorf("%s gave %q", name, got)
		}
	}
}
