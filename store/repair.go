package store

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/repair"
)

// RepairOptions configure Repair.
type RepairOptions struct {
	// DryRun only reports. It changes nothing in the directory, and builds its index in
	// os.TempDir.
	DryRun bool

	// LeaveGroup makes a single server of a site of a group. Without it a site is refused, since
	// it would come to differ from the others.
	LeaveGroup bool

	// Report, if set, is given a line for each damaged file, and for each thing that is lost.
	Report io.Writer

	// Progress, if set, is told of work as it is done: what kind, and how many more bytes.
	Progress func(phase string, bytes int64)
}

// RepairResult describes a repair.
type RepairResult struct {
	// Contents is what the directory holds afterwards.
	Contents

	// Damaged is false if the directory was sound, and has been left as it was.
	Damaged bool

	// SetAside is the folder that has the damaged files and the report.
	SetAside string
}

// Repair makes a damaged data directory sound again. No DB may have it open.
//
// It keeps every item that it can vouch for. Where a block of the index is lost, it also drops
// the older versions of those keys. Where records of the log are lost, the items that they
// changed keep their earlier values, and the report gives the span of time. No CAS value is
// issued again. If it is interrupted, the directory is either as it was, or refuses to open
// until Repair has been run again.
func Repair(ctx context.Context, dir string, options RepairOptions) (RepairResult, error) {
	c := repair.Config{
		FS: vfs.Default, Dir: dir, DryRun: options.DryRun, LeaveGroup: options.LeaveGroup,
		Report: options.Report, Progress: options.Progress, Now: time.Now(),
	}
	if c.Report == nil {
		c.Report = io.Discard
	}
	if c.Progress == nil {
		c.Progress = func(string, int64) {}
	}
	r, err := repair.Run(ctx, c)
	if err != nil {
		return RepairResult{}, fmt.Errorf("data directory %q: %w", dir, err)
	}
	return RepairResult{Contents{r.Items, r.Bytes}, r.Damaged, r.SetAside}, nil
}
