package rangeops

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/cairn-kv/cairn/store"
)

// job is what remains to be done of a range change.
type job struct {
	id     uint64 // of its record; 0 until there is one
	span   store.Span
	left   uint64 // items that may still be changed
	change store.Change

	// With either of these, change is the decrement that takes any counter to 0.
	reset bool
	drain *Drain
}

// jobHeader begins a job's record, in big-endian order. The span's two keys
// and the change's value follow.
type jobHeader struct {
	Version          uint8
	Op               store.Op
	Flags            uint32
	Expiry           store.Time
	Delta            uint64
	MaxSize          uint32
	Left             uint64
	FromSize, ToSize uint8
}

// The versions of a record. Release 0.1.0 knows only the first, and leaves a job of any other alone.
const (
	changeJob = 1
	touchJob  = 2
	resetJob  = 3

	// In place of the value, it has Drain.Into. Flags is the length of Drain.Prefix, with which the span begins.
	drainJob = 4
)

func newJob(r Request) (*job, error) {
	if r.Drain != nil {
		if err := r.Drain.check(); err != nil {
			return nil, err
		}
		r = Request{Interval: Prefix(r.Drain.Prefix), Drain: r.Drain}
	}
	c := r.Change
	if r.Reset || r.Drain != nil {
		c = store.Change{Op: store.OpDecr, Delta: math.MaxUint64}
	}
	if commandOf(c.Op) == "" || c.MaxSize < 0 || len(r.Start) > store.MaxKeySize || len(r.End) > store.MaxKeySize {
		return nil, store.ErrInvalid
	}
	return &job{span: r.span(), left: cmp.Or(r.Limit, math.MaxUint64), reset: r.Reset, drain: r.Drain, change: store.Change{
		Op: c.Op, Value: c.Value, Flags: c.Flags, Expiry: c.Expiry, Delta: c.Delta,
		MaxSize: min(c.MaxSize, store.MaxValueSize),
	}}, nil
}

// commandOf returns the range command that makes a change of the given kind, or "" if there is none.
func commandOf(op store.Op) string {
	return map[store.Op]string{
		store.OpSet: "rset", store.OpAppend: "rappend", store.OpPrepend: "rprepend", store.OpDelete: "rdelete",
		store.OpTouch: "rtouch", store.OpIncr: "rincr", store.OpDecr: "rdecr",
	}[op]
}

func (j *job) version() uint8 {
	switch {
	case j.drain != nil:
		return drainJob
	case j.reset:
		return resetJob
	case j.change.Op == store.OpTouch:
		return touchJob
	}
	return changeJob
}

func (j *job) encode() []byte {
	c := j.change
	if j.drain != nil {
		c.Flags, c.Value = uint32(len(j.drain.Prefix)), j.drain.Into
	}
	// Append fails only for a type without a fixed size.
	state, _ := binary.Append(nil, binary.BigEndian, jobHeader{
		Version: j.version(), Op: c.Op, Flags: c.Flags, Expiry: c.Expiry, Delta: c.Delta,
		MaxSize: uint32(c.MaxSize), Left: j.left,
		FromSize: uint8(len(j.span.From)), ToSize: uint8(len(j.span.To)),
	})
	return slices.Concat(state, j.span.From, j.span.To, c.Value)
}

func decodeJob(record store.Job) (*job, error) {
	var h jobHeader
	n, err := binary.Decode(record.State, binary.BigEndian, &h)
	rest := record.State[n:]
	damaged := fmt.Errorf("its record, job %d, is damaged", record.ID)
	from, to := int(h.FromSize), int(h.FromSize)+int(h.ToSize)
	if err != nil || commandOf(h.Op) == "" || h.Left == 0 || len(rest) < to {
		return nil, damaged
	}
	j := &job{
		id:   record.ID,
		span: store.Span{From: rest[:from], To: rest[from:to]},
		left: h.Left,
		change: store.Change{
			Op: h.Op, Value: rest[to:], Flags: h.Flags, Expiry: h.Expiry, Delta: h.Delta, MaxSize: int(h.MaxSize),
		},
		reset: h.Version == resetJob,
	}
	if h.Version == drainJob && h.Flags <= uint32(from) {
		j.drain, j.change.Value = &Drain{Prefix: rest[:h.Flags], Into: rest[to:]}, nil
	}
	badDrain := j.drain != nil && (j.drain.check() != nil || !bytes.Equal(j.span.To, Prefix(j.drain.Prefix).End))
	if badDrain || j.version() != h.Version {
		return nil, damaged
	}
	return j, nil
}

// Describe says what remains to be done of the range change that has the given record.
func Describe(record store.Job) string {
	j, err := decodeJob(record)
	if err != nil {
		return err.Error()
	}
	return j.describe()
}

func (j *job) describe() string {
	text := commandOf(j.change.Op)
	switch {
	case j.drain != nil:
		text = fmt.Sprintf("rdrain into %q", j.drain.Into)
	case j.reset:
		text = "rreset"
	case j.change.Op == store.OpIncr || j.change.Op == store.OpDecr:
		text += fmt.Sprint(" by ", j.change.Delta)
	}
	// An end that is included is stored as the key just after it.
	switch last, included := bytes.CutSuffix(j.span.To, []byte{0}); {
	case included:
		return fmt.Sprintf("%s, from %q through %q", text, j.span.From, last)
	case len(last) > 0:
		return fmt.Sprintf("%s, from %q up to %q", text, j.span.From, last)
	}
	return fmt.Sprintf("%s, from %q on", text, j.span.From)
}
