package faults_test

import (
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/repair"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func repairOn(t *testing.T, fs vfs.FS, dryRun bool) (repair.Result, string) {
	t.Helper()
	var report strings.Builder
	result, err := repair.Run(t.Context(), repair.Config{FS: fs, Dir: storetest.Dir, DryRun: dryRun, Report: &report, Progress: func(string, int64) {}, Now: time.Now()})
	must(t, err)
	return result, report.String()
}
