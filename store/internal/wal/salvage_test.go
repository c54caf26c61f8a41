package wal

import (
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

func salvage(t testing.TB, fs vfs.FS) (bodies []string, gaps int) {
	l, err := Load(Config{FS: fs, Dir: testDir})
	must(t, err)
	_, err = l.Salvage(Position{1, segmentHeaderSize, 1}, func(r Record) error {
		bodies = append(bodies, string(r.Body))
		return nil
	}, func(Gap) { gaps++ }, func(*damage.Error) {})
	must(t, err)
	must(t, l.Close())
	return bodies, gaps
}

func TestSalvageLosesOnlyTheRecordThatIsDamaged(t *testing.T) {
	r := newRig(t, 300)
	r.commit(9)
	whole := content(t, r.disk, 2)
	for at := range whole {
		p := slices.Clone(whole)
		p[at] ^= 1
		rewrite(t, r.disk, 2, p)
		want, wantGaps := r.bodies, 0
		switch record := 3 + (at-segmentHeaderSize)/100; {
		case at >= 16 && at < 24: // the salt
			want, wantGaps = slices.Delete(slices.Clone(want), 3, 6), 1
		case at >= segmentHeaderSize && record < 6:
			want, wantGaps = slices.Delete(slices.Clone(want), record, record+1), 1
		}
		if got, gaps := salvage(t, r.disk); !slices.Equal(got, want) || gaps != wantGaps {
			t.Fatalf("after a flip at byte %d, got %d records and %d gaps", at, len(got), gaps)
		}
	}
}

func TestSalvageTellsOfAMissingSegment(t *testing.T) {
	r := newRig(t, 300)
	r.commit(9)
	for segment := range 3 {
		disk := r.killed()
		must(t, disk.Remove(segmentPath(uint64(1+segment))))
		if got, gaps := salvage(t, disk); !slices.Equal(got, slices.Delete(slices.Clone(r.bodies), 3*segment, 3*segment+3)) || gaps != 1 {
			t.Errorf("without segment %d, got %d records and %d gaps", 1+segment, len(got), gaps)
		}
	}
}

func TestSegmentThatIsCutShortIsDamage(t *testing.T) {
	for _, records := range []int{3, 6} { // in the first segment, and in one that follows a full one
		r := newRig(t, 300)
		last := r.commit(records)
		whole := content(t, r.disk, last.End.Segment)
		for size := range last.Start().Offset {
			rewrite(t, r.disk, last.End.Segment, whole[:size])
			if _, err := replay(r.disk, 1); !names(err, last.End.Segment) {
				t.Fatalf("with %d bytes left: %v", size, err)
			}
			if _, gaps := salvage(t, r.disk); gaps != 1 {
				t.Fatalf("with %d bytes left there are %d gaps", size, gaps)
			}
		}
	}
}
