package archive

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
)

// An archive has these objects. A stamp is written as two numbers of 16 hex digits with a dot between them.
// No object's content changes, except that ARCHIVE may gain a line, and is written again if it is lost.
//
//	ARCHIVE                          the marker
//	NAME/TIMELINE                    no items
//	NAME/base/TIME-STAMP/000001      a part of a base, with about 128 MiB of items in key order
//	NAME/base/TIME-STAMP/N.last      no items; says that the base is whole, and has N parts
//	NAME/log/HOUR/END-START-FROM-TO  the commits after the stamp FROM up to TO, made from START to END
//
// NAME is a timeline's: a time and eight random characters. An encrypted timeline adds the first eight hex
// digits of the SHA-256 of its recipients, sorted and one on each line. A piece's name ends in .events if it
// has a range change or a flush. The base of a single backup has a stamp of zeros. If the copied directory has
// a stamp, a hyphen and that stamp follow, unless the backup was forced.

const (
	timeLayout = "20060102T150405.000Z"
	hourLayout = "20060102T15Z"

	baseFolder   = "base"
	logFolder    = "log"
	eventsSuffix = ".events"
	lastSuffix   = ".last"

	// Some stores list a folder only if there is an object directly in it.
	timelineMarker = "TIMELINE"
)

// Stamp names a state of a store.
type Stamp struct{ Number, Run uint64 }

func (s Stamp) String() string { return fmt.Sprintf("%016x.%016x", s.Number, s.Run) }

// parseStamp and parseTime return something for any text. A name is checked by writing it out again.
func parseStamp(text string) (s Stamp) {
	number, run, _ := strings.Cut(text, ".")
	s.Number, _ = strconv.ParseUint(number, 16, 64)
	s.Run, _ = strconv.ParseUint(run, 16, 64)
	return s
}

// Times are Unix milliseconds.
func formatTime(layout string, t int64) string { return time.UnixMilli(t).UTC().Format(layout) }

func parseTime(layout, text string) int64 {
	t, _ := time.Parse(layout, text)
	return t.UnixMilli()
}

func isTime(layout, text string) bool { return formatTime(layout, parseTime(layout, text)) == text }

// TimeLayout is for people.
const TimeLayout = "2006-01-02T15:04:05.000Z07:00"

// describeTime uses the local zone.
func describeTime(t int64) string { return time.UnixMilli(t).Format(TimeLayout) }

// timelineID is the length of the random part of a timeline's name, and of the part that stands for its recipients.
const timelineID = 8

const plainNameLength = len(timeLayout) + 1 + timelineID

func (a *Archive) newTimeline(now int64) string {
	return formatTime(timeLayout, now) + "-" + strings.ToLower(rand.Text()[:timelineID]) + a.recipientsSuffix()
}

// recipientsSuffix ends the name of an encrypted timeline.
func (a *Archive) recipientsSuffix() string {
	if len(a.recipients) == 0 {
		return ""
	}
	var keys []string
	for _, recipient := range a.recipients {
		keys = append(keys, fmt.Sprintln(recipient))
	}
	slices.Sort(keys)
	sum := sha256.Sum256([]byte(strings.Join(slices.Compact(keys), "")))
	return "-" + hex.EncodeToString(sum[:timelineID/2])
}

// canAddTo reports whether a timeline has the same recipients. Otherwise no one key might open all of it.
func (a *Archive) canAddTo(timeline string) bool {
	return timeline[plainNameLength:] == a.recipientsSuffix()
}

func (t *timeline) encrypted() bool { return len(t.name) > plainNameLength }

func isTimeline(name string) bool {
	fields := strings.Split(name, "-")
	return isTime(timeLayout, fields[0]) && (len(fields) == 2 || len(fields) == 3) &&
		!slices.ContainsFunc(fields[1:], func(id string) bool { return len(id) != timelineID })
}

// piece is the commits after one stamp, up to another.
type piece struct {
	timeline   string
	start, end int64 // the times of its first commit and its last
	from, to   Stamp
	events     bool // whether it has a range change or a flush
	size       int64
}

func (p piece) name() string {
	name := fmt.Sprintf("%s/%s/%s/%s-%s-%s-%s", p.timeline, logFolder, formatTime(hourLayout, p.end),
		formatTime(timeLayout, p.end), formatTime(timeLayout, p.start), p.from, p.to)
	if p.events {
		name += eventsSuffix
	}
	return name
}

func parsePiece(timeline, name string) (piece, bool) {
	rest, events := strings.CutSuffix(name, eventsSuffix)
	fields := strings.Split(rest, "-")
	if len(fields) != 4 {
		return piece{}, false
	}
	p := piece{
		timeline: timeline, end: parseTime(timeLayout, fields[0]), start: parseTime(timeLayout, fields[1]),
		from: parseStamp(fields[2]), to: parseStamp(fields[3]), events: events,
	}
	return p, path.Base(p.name()) == name && p.from.Number < p.to.Number
}

// holds reports whether the piece goes on from a stamp, which may lie within it.
func (p piece) holds(s Stamp) bool {
	return s == p.from || s.Number > p.from.Number && s.Number < p.to.Number
}

// base is a whole state, in parts that are numbered from 1.
type base struct {
	timeline string
	time     int64
	stamp    Stamp // zero for a single backup

	// copyOf is the stamp of a single backup's image, unless it has none or was forced to be the latest state.
	copyOf Stamp

	parts int // 0 unless the object that lastName names is there
	size  int64

	lacksParts bool // some of the parts have been lost
}

func (b base) folder() string {
	name := fmt.Sprintf("%s/%s/%s-%s", b.timeline, baseFolder, formatTime(timeLayout, b.time), b.stamp)
	if b.copyOf != (Stamp{}) {
		name += "-" + b.copyOf.String()
	}
	return name
}

func (b base) partName(number int) string { return fmt.Sprintf("%s/%06d", b.folder(), number) }

// lastName names an object with no commits, which says that the parts are all there.
func (b base) lastName() string { return b.partName(b.parts) + lastSuffix }

func parseBase(timeline, name string) (base, bool) {
	when, stamps, _ := strings.Cut(name, "-")
	stamp, copyOf, _ := strings.Cut(stamps, "-")
	b := base{timeline: timeline, time: parseTime(timeLayout, when), stamp: parseStamp(stamp), copyOf: parseStamp(copyOf)}
	return b, path.Base(b.folder()) == name
}
