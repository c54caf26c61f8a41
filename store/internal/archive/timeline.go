package archive

import (
	"context"
	"slices"
	"strconv"
	"strings"
)

// timeline is what the names in a timeline's folder say. Its pieces are too many to keep, so they are listed as needed.
type timeline struct {
	name  string
	bases []base   // oldest first, unfinished ones too
	whole []base   // those of them whose last part is there
	hours []string // the folders of its log
	last  *piece   // nil if it has none
}

// end returns the time of the latest thing in it.
func (t *timeline) end() int64 {
	end := parseTime(timeLayout, t.name[:len(timeLayout)])
	if n := len(t.whole); n > 0 {
		end = max(end, t.whole[n-1].time)
	}
	if t.last != nil {
		end = max(end, t.last.end)
	}
	return end
}

func (t *timeline) start() int64 { return t.whole[0].time }

// latest returns the time of the latest thing in any timeline.
func latest(all []*timeline) (end int64) {
	for _, t := range all {
		end = max(end, t.end())
	}
	return end
}

// latestServed returns the timeline to which a server last added, or nil. Those of single backups have no stamps.
func latestServed(all []*timeline) (found *timeline) {
	for _, t := range all {
		if t.head() != (Stamp{}) && (found == nil || t.end() > found.end()) {
			found = t
		}
	}
	return found
}

// copyOf returns the stamp of the image that a single backup's timeline was made from, or zero.
func (t *timeline) copyOf() Stamp {
	if len(t.bases) == 0 {
		return Stamp{}
	}
	return t.bases[0].copyOf
}

// overtakes reports whether a timeline has writes that a single backup of the same store lacks. The times cannot tell,
// since a server goes on while its image is being sent.
func (t *timeline) overtakes(single *timeline) bool {
	head, copied := t.head(), single.copyOf()
	return copied != Stamp{} && head.Run == copied.Run && head.Number > copied.Number
}

// head returns the stamp from which a server would go on with a timeline. It is zero if there is none.
func (t *timeline) head() Stamp {
	if t.last != nil {
		return t.last.to
	}
	if len(t.bases) > 0 {
		return t.bases[0].stamp
	}
	return Stamp{}
}

// timelines returns every timeline, in the order in which they began.
func (a *Archive) timelines(ctx context.Context) (all []*timeline, err error) {
	entries, err := a.bucket.List(ctx, "")
	for i := 0; i < len(entries) && err == nil; i++ {
		if entries[i].Folder && isTimeline(entries[i].Name) {
			t := &timeline{name: entries[i].Name}
			if err = a.listBases(ctx, t); err == nil {
				err = a.listHours(ctx, t)
			}
			all = append(all, t)
		}
	}
	return all, err
}

func (a *Archive) listBases(ctx context.Context, t *timeline) error {
	folders, err := a.bucket.List(ctx, t.name+"/"+baseFolder)
	if err != nil {
		return err
	}
	for _, folder := range folders {
		b, ok := parseBase(t.name, folder.Name)
		if !ok {
			continue
		}
		parts, err := a.bucket.List(ctx, b.folder())
		if err != nil {
			return err
		}
		for _, part := range parts {
			if number, last := strings.CutSuffix(part.Name, lastSuffix); last {
				b.parts, _ = strconv.Atoi(number) // 0 is as if it were not there
			}
			b.size += part.Size
		}
		b.parts, b.lacksParts = max(0, b.parts), len(parts) <= b.parts
		t.bases = append(t.bases, b)
		if b.parts > 0 {
			t.whole = append(t.whole, b)
		}
	}
	return nil
}

func (a *Archive) listHours(ctx context.Context, t *timeline) error {
	folders, err := a.bucket.List(ctx, t.name+"/"+logFolder)
	for _, folder := range folders {
		if isTime(hourLayout, folder.Name) {
			t.hours = append(t.hours, folder.Name)
		}
	}
	for i := len(t.hours) - 1; i >= 0 && t.last == nil && err == nil; i-- {
		err = a.eachPiece(ctx, t, t.hours[i], func(p piece) bool {
			t.last = &p
			return true
		})
	}
	return err
}

// baseSlack is more than the time between a base's stamp and its time, which is taken afterwards.
const baseSlack = 3600_000

// firstHourFor returns the earliest folder of the log that may have commits after a base.
func firstHourFor(b base) string { return formatTime(hourLayout, b.time-baseSlack) }

// eachPiece visits a timeline's pieces in the order of their ends, from the folder firstHour on, until visit returns false.
func (a *Archive) eachPiece(ctx context.Context, t *timeline, firstHour string, visit func(piece) bool) error {
	first, _ := slices.BinarySearch(t.hours, firstHour)
	for _, hour := range t.hours[first:] {
		entries, err := a.bucket.List(ctx, t.name+"/"+logFolder+"/"+hour)
		if err != nil {
			return err
		}
		for _, e := range entries {
			if p, ok := parsePiece(t.name, e.Name); ok {
				p.size = e.Size
				if !visit(p) {
					return nil
				}
			}
		}
	}
	return nil
}

// prune removes from the given timelines what no moment since cutoff needs, and returns those folders. The
// timeline called own keeps its latest state however old that is.
func (a *Archive) prune(ctx context.Context, all []*timeline, own string, cutoff int64) ([]string, error) {
	_ = a.bucket.Tidy(ctx) // not every store can list its unfinished uploads
	folders := unneeded(all, own, cutoff)
	for _, folder := range folders {
		if err := a.bucket.RemoveFolder(ctx, folder); err != nil {
			return nil, err
		}
	}
	return folders, nil
}

// unneeded lists folders in an order that leaves no base without its log, if their removal is interrupted.
// A timeline's last state was the store's until another could be restored, so its age counts from then.
func unneeded(all []*timeline, own string, cutoff int64) (folders []string) {
	for i, t := range all {
		replaced := slices.ContainsFunc(all[i+1:], func(next *timeline) bool {
			return len(next.whole) > 0 && t.end() <= next.start() && next.start() <= cutoff
		})
		if t.name != own && replaced {
			folders = append(folders, t.name+"/"+baseFolder, t.name)
		} else {
			folders = append(folders, t.outdated(cutoff)...)
		}
	}
	return folders
}

// outdated lists the bases and the log that come before the latest base that is older than cutoff.
func (t *timeline) outdated(cutoff int64) (folders []string) {
	if len(t.whole) == 0 {
		return nil
	}
	oldest, newest := t.whole[0], t.whole[len(t.whole)-1]
	for _, b := range t.whole {
		if b.time <= cutoff && !b.lacksParts {
			oldest = b
		}
	}
	for _, b := range t.bases {
		if b.time < oldest.time || b.parts == 0 && b.time < newest.time {
			folders = append(folders, b.folder())
		}
	}
	for _, hour := range t.hours {
		if hour < firstHourFor(oldest) {
			folders = append(folders, t.name+"/"+logFolder+"/"+hour)
		}
	}
	return folders
}
