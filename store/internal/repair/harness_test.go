package repair_test

import (
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/repair"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// rig adds the helpers of this package's tests to the shared one.
type rig struct{ *storetest.Rig }

func newRig(t *testing.T, options store.Options) *rig { return &rig{storetest.NewRig(t, options)} }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func repairOn(t *testing.T, fs vfs.FS) (repair.Result, string) {
	t.Helper()
	var report strings.Builder
	result, err := repair.Run(t.Context(), repair.Config{FS: fs, Dir: storetest.Dir, Report: &report, Progress: func(string, int64) {}, Now: time.Now()})
	must(t, err)
	return result, report.String()
}
