package repair

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

const reportFile = "REPORT"

// report is written to a file, since it may name millions of items, and must outlast a crash.
type report struct {
	file  vfs.File
	out   *bufio.Writer
	image datadir.Image

	// These are by real path. Every damaged file is set aside.
	damaged, setAside map[string]bool
}

func (r *report) close() error { return errors.Join(r.out.Flush(), r.file.Sync(), r.file.Close()) }

func (r *report) printf(format string, args ...any) {
	_, _ = fmt.Fprintf(r.out, format+"\n", args...) // close reports a failure
}

// found reports a damaged file once. The error has its name in the image.
func (r *report) found(e *damage.Error) { r.foundAt(r.image.Path(e.Path), e) }

func (r *report) foundAt(path string, e *damage.Error) {
	if !r.damaged[path] {
		r.damaged[path], r.setAside[path] = true, true
		r.printf("%s", (&damage.Error{Path: path, Reason: e.Reason}).Describe())
	}
}

func (r *report) lostItem(key []byte) { r.printf("lost: the item %q", key) }

func (r *report) lostSpan(s span) {
	first, end := record.Bounds(nil, nil)
	if bytes.Compare(s.from, end) < 0 && bytes.Compare(first, s.to) < 0 {
		// A bound that ends in a zero byte stands for the end of the key before it.
		from, to := "from the first", "to the last"
		if key, ok := record.ItemKey(s.from); ok && key[len(key)-1] == 0 {
			from = fmt.Sprintf("after %q", key[:len(key)-1])
		} else if ok {
			from = fmt.Sprintf("from %q", key)
		}
		if key, ok := record.ItemKey(s.to); ok {
			to = fmt.Sprintf("up to %q", bytes.TrimSuffix(key, []byte{0}))
		}
		r.printf("lost: any items with keys %s %s, except those that were written again later", from, to)
	}
	if s.contains([]byte(record.FlushAtKey)) || s.contains(record.JobKey(1)) {
		r.printf("lost: the record of any delayed flush_all, and of any range change that had not finished")
	}
}

// describeTime returns unknown for the time 0.
func describeTime(ms int64, unknown string) string {
	if ms <= 0 {
		return unknown
	}
	return time.UnixMilli(ms).UTC().Format("2006-01-02T15:04:05.000Z")
}

func (r *report) lostWrites(g wal.Gap) {
	r.printf("lost: writes from %s to %s; an item that they changed or deleted is back as it was before",
		describeTime(g.After, "the beginning"), describeTime(g.Before, "the end"))
}

// doubtSegments tells of segments that are not replayed, although the index may lack their writes.
// Those that exist are set aside.
func (r *report) doubtSegments(s vlog.Stretch, indexedUntil int64) {
	path := func(number uint64) string { return r.image.Path(segmentName(number)) }
	var missing []uint64
	for number := s.First; number <= s.Last; number++ {
		if _, exists := r.image[segmentName(number)]; exists {
			r.setAside[path(number)] = true
		} else {
			missing = append(missing, number)
		}
	}
	gap := path(missing[0]) + " is missing"
	if len(missing) > 1 {
		gap = fmt.Sprintf("%d segments from %s to %s are missing", len(missing), path(missing[0]), path(missing[len(missing)-1]))
	}
	r.printf("warning: the index's position in the log is lost, and %s. Nothing is lost if the server removed that part of the log itself. "+
		"Otherwise writes from %s up to the end of %s are lost, and an item that they changed or deleted is back as it was before",
		gap, describeTime(indexedUntil, "the beginning"), path(s.Last))
}

func (j *job) printReport(path string) error {
	f, err := j.FS.Open(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(j.Report, f)
	return errors.Join(err, f.Close())
}
