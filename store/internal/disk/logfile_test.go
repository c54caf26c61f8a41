package disk

import (
	"errors"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// recorder notes what reaches a file.
type recorder struct {
	vfs.File
	calls   []string
	failure error
}

func (r *recorder) note(call string) error {
	r.calls = append(r.calls, call)
	return r.failure
}

func (r *recorder) Write(p []byte) (int, error) { return len(p), r.note("write") }
func (r *recorder) SyncData() error             { return r.note("sync") }
func (r *recorder) Close() error                { return r.note("close") }

func TestOwedSyncComesBeforeAnythingElse(t *testing.T) {
	write := func(f *logFile) error { _, err := f.Write([]byte("x")); return err }
	for _, test := range []struct {
		next func(*logFile) error
		want []string
	}{
		{func(*logFile) error { return nil }, []string{"write", "sync"}},
		{write, []string{"write", "sync", "write"}},
		{(*logFile).Close, []string{"write", "sync", "close"}},
	} {
		g, r := NewGuard(vfs.NewMem(), "", "", func() {}), new(recorder)
		f := &logFile{file: file{r, g, true}}
		err := g.SyncLog(func() error { return errors.Join(write(f), f.SyncData(), test.next(f)) })
		if err != nil || !slices.Equal(r.calls, test.want) {
			t.Errorf("the file saw %q (%v), want %q", r.calls, err, test.want)
		}
		r.failure = errors.New("the disk failed")
		if err := g.SyncLog(f.SyncData); !errors.Is(err, r.failure) {
			t.Errorf("a failed sync gave %v", err)
		}
	}
}
