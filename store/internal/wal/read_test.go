package wal

import (
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

func TestEveryFlippedByteBeforeTheLastSyncIsDamage(t *testing.T) {
	r := newRig(t, 300)
	last := r.commit(9)
	lastSync := last.Offset() - recordHeaderSize
	for _, s := range r.Segments() {
		p := content(t, r.disk, s.Number)
		for at := range p {
			p[at] ^= 1 << (at % 8)
			rewrite(t, r.disk, s.Number, p)
			if s.Number == last.End.Segment && int64(at) >= lastSync {
				expectReplay(t, r.disk, 1, r.bodies[:8])
			} else if _, err := replay(r.disk, 1); damage.As(err) == nil || !names(err, s.Number) {
				t.Fatalf("a flip at byte %d of segment %d gave %v", at, s.Number, err)
			}
			p[at] ^= 1 << (at % 8)
		}
		rewrite(t, r.disk, s.Number, p)
	}
	if expectReplay(t, r.disk, 1, r.bodies); last.End.Segment != 3 {
		t.Errorf("the log has %d segments", last.End.Segment)
	}
}

// The search for a later record reads a piece at a time, and that record may straddle two.
func TestDamageIsNoticedFromFarAway(t *testing.T) {
	for size := readAhead - 2*recordHeaderSize - 1; size < readAhead; size += 20 {
		r := newRig(t, 2*readAhead)
		r.append(strings.Repeat("v", size))
		must(t, r.Sync())
		r.commit(1)
		p := content(t, r.disk, 1)
		clear(p[segmentHeaderSize:4096])
		rewrite(t, r.disk, 1, p)
		if _, err := replay(r.disk, 1); !names(err, 1) {
			t.Errorf("after a record of %d bytes: %v", size, err)
		}
	}
}

func TestTornEndIsWhereTheLogGoesOn(t *testing.T) {
	r := newRig(t, 4096)
	synced := int(r.commit(2).End.Offset)
	for range 3 {
		r.append(strings.Repeat("u", 10))
	}
	whole := content(t, r.disk, 1)
	for at := synced; at < int(r.End().Offset); at++ {
		hole := slices.Clone(whole) // the disk has kept later records, and not this one
		hole[at] ^= 0xff
		for _, torn := range [][]byte{append(whole[:at:at], make([]byte, len(whole)-at)...), hole} {
			disk := r.killed()
			rewrite(t, disk, 1, torn)
			next := resume(t, disk, 4096)
			next.append(strings.Repeat("n", 10)) // as long as the lost one, so the next would follow it
			expectReplay(t, disk, 1, append(slices.Clone(r.bodies[:2+(at-synced)/50]), strings.Repeat("n", 10)))
		}
	}
}

func TestMissingSegmentIsNamed(t *testing.T) {
	r := newRig(t, 300)
	r.commit(9)
	must(t, r.Rotate()) // so the last has no record
	for segment := uint64(1); segment <= 4; segment++ {
		disk := r.killed()
		must(t, disk.Remove(segmentPath(segment)))
		if _, err := replay(disk, 1); !IsMissing(err) || !names(err, segment) {
			t.Errorf("without segment %d: %v", segment, err)
		}
	}
}

func TestShortenedSegmentIsDamage(t *testing.T) {
	r := newRig(t, 300)
	r.commit(4)
	whole := content(t, r.disk, 1)
	for size := range whole {
		rewrite(t, r.disk, 1, whole[:size])
		if _, err := replay(r.disk, 1); !names(err, 1) {
			t.Fatalf("cut to %d bytes, the replay gave %v", size, err)
		}
	}
}

func TestSegmentFromElsewhereIsDamage(t *testing.T) {
	r, other := newRig(t, 300), newRig(t, 200)
	r.commit(9)
	other.commit(9)
	for name, p := range map[string][]byte{"another number": content(t, r.disk, 1), "another log": content(t, other.disk, 2)} {
		rewrite(t, r.disk, 2, p)
		if _, err := replay(r.disk, 1); !names(err, 2) {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

func TestValueThatImitatesARecordIsHarmless(t *testing.T) {
	// Each is the body of a torn record. Taken for a record, it would show that one as synced.
	for name, imitate := range map[string]func(r *rig, offset int64) []byte{
		"the segment's own bytes": func(r *rig, _ int64) []byte { return content(t, r.disk, 1) },
		"right but for the offset": func(r *rig, offset int64) []byte {
			return recordHeader{synced: 1 << 20, number: 5}.append(nil, r.active.salt, offset+1)
		},
		"right but for half of the salt": func(r *rig, offset int64) []byte {
			return recordHeader{synced: 1 << 20, number: 5}.append(nil, r.active.salt^1<<40, offset)
		},
		"right for another log": func(_ *rig, offset int64) []byte {
			return recordHeader{synced: 1 << 20, number: 5}.append(nil, newRig(t, 4096).active.salt, offset)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 4096)
			end := r.commit(3).End.Offset
			r.append(string(imitate(r, end+recordHeaderSize)))
			expectReplay(t, r.disk, 1, r.bodies)
			p := content(t, r.disk, 1)
			clear(p[end : end+recordHeaderSize])
			rewrite(t, r.disk, 1, p)
			expectReplay(t, r.disk, 1, r.bodies[:3])
		})
	}
}

// FuzzReplay overwrites a part of one segment, and cuts its end off. The replay must
// fail and name the segment, or give the records as they were written. It may lack the last ones
// only if no record is left after the change to show that they were synced.
func FuzzReplay(f *testing.F) {
	f.Add(uint8(0), uint16(40), uint16(0), []byte{1})
	f.Add(uint8(1), uint16(332), uint16(0), make([]byte, recordHeaderSize))
	f.Add(uint8(2), uint16(240), uint16(10), []byte(magic))
	f.Add(uint8(2), uint16(332), uint16(0), recordHeader{size: 1 << 31}.append(nil, 0, 332))
	r := newRig(f, 300)
	r.commit(9)
	f.Fuzz(func(t *testing.T, which uint8, offset, shorten uint16, patch []byte) {
		disk, segment := r.disk.CrashClone(vfs.CrashCloneCfg{}), uint64(1+which%3)
		whole := content(t, disk, segment)
		at := int(offset) % (len(whole) + 1)
		p := slices.Concat(whole[:at], patch, whole[min(at+len(patch), len(whole)):])
		p = p[:len(p)-int(shorten)%(len(p)+1)]
		rewrite(t, disk, segment, p)

		salvaged, gaps := salvage(t, disk)
		for rest := r.bodies; len(salvaged) > 0; salvaged = salvaged[1:] {
			i := slices.Index(rest, salvaged[0])
			if i < 0 || i > 0 && gaps == 0 {
				t.Fatalf("salvaged %q out of turn, with %d gaps", salvaged[0], gaps)
			}
			rest = rest[i+1:]
		}

		got, err := replay(disk, 1)
		if len(got) > len(r.bodies) || !slices.Equal(got, r.bodies[:len(got)]) {
			t.Fatalf("replayed %q", got)
		}
		if err != nil {
			if !names(err, segment) || strings.HasPrefix(string(p), string(whole)) {
				t.Fatalf("got %v", err)
			}
			return
		}
		least := 9
		for ; segment == 3 && least > 6; least-- {
			from := segmentHeaderSize + (least-7)*100
			if len(p) >= from+recordHeaderSize && slices.Equal(p[from:from+recordHeaderSize], whole[from:from+recordHeaderSize]) {
				least-- // that header shows the records before it
				break
			}
		}
		if len(got) < least {
			t.Fatalf("replayed %d records with no error, want at least %d", len(got), least)
		}
	})
}
