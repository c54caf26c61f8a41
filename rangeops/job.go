package rangeops

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"

	"github.com/cairn-kv/cairn/store"
)

// job is what remains to be done of a range change.
type job struct {
	id     uint64 // of its record; 0 until there is one
	span   store.Span
	left   uint64 // items that may still be changed
	change store.Change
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

const jobVersion = 1

func newJob(r Request) (*job, error) {
	c := r.Change
	if !rangeOp(c.Op) || c.MaxSize < 0 || len(r.Start) > store.MaxKeySize || len(r.End) > store.MaxKeySize {
		return nil, store.ErrInvalid
	}
	j := &job{span: r.span(), left: r.Limit, change: store.Change{
		Op: c.Op, Value: c.Value, Flags: c.Flags, Expiry: c.Expiry, Delta: c.Delta,
		MaxSize: min(c.MaxSize, store.MaxValueSize),
	}}
	if j.left == 0 {
		j.left = math.MaxUint64
	}
	return j, nil
}

func rangeOp(op store.Op) bool {
	switch op {
	case store.OpSet, store.OpAppend, store.OpPrepend, store.OpIncr, store.OpDecr, store.OpDelete:
		return true
	default:
		return false
	}
}

func (j *job) encode() []byte {
	c := &j.change
	// Append fails only for a type without a fixed size.
	state, _ := binary.Append(nil, binary.BigEndian, jobHeader{
		Version: jobVersion, Op: c.Op, Flags: c.Flags, Expiry: c.Expiry, Delta: c.Delta,
		MaxSize: uint32(c.MaxSize), Left: j.left,
		FromSize: uint8(len(j.span.From)), ToSize: uint8(len(j.span.To)),
	})
	return append(append(append(state, j.span.From...), j.span.To...), c.Value...)
}

func decodeJob(record store.Job) (*job, error) {
	var h jobHeader
	n, err := binary.Decode(record.State, binary.BigEndian, &h)
	rest := record.State[n:]
	from, to := int(h.FromSize), int(h.FromSize)+int(h.ToSize)
	if err != nil || h.Version != jobVersion || !rangeOp(h.Op) || h.Left == 0 || len(rest) < to {
		return nil, fmt.Errorf("its record, job %d, is damaged", record.ID)
	}
	return &job{
		id:   record.ID,
		span: store.Span{From: rest[:from], To: rest[from:to]},
		left: h.Left,
		change: store.Change{
			Op: h.Op, Value: rest[to:], Flags: h.Flags, Expiry: h.Expiry, Delta: h.Delta, MaxSize: int(h.MaxSize),
		},
	}, nil
}

// Describe says what remains to be done of the range change that has the given record.
func Describe(record store.Job) string {
	j, err := decodeJob(record)
	if err != nil {
		return err.Error()
	}
	c := &j.change
	text := map[store.Op]string{
		store.OpSet: "rset", store.OpAppend: "rappend", store.OpPrepend: "rprepend", store.OpDelete: "rdelete",
		store.OpIncr: fmt.Sprint("rincr by ", c.Delta), store.OpDecr: fmt.Sprint("rdecr by ", c.Delta),
	}[c.Op] + fmt.Sprintf(", from %q", j.span.From)
	// An end that is included is stored as the key just after it.
	if last, included := bytes.CutSuffix(j.span.To, []byte{0}); included {
		return text + fmt.Sprintf(" through %q", last)
	} else if len(last) > 0 {
		return text + fmt.Sprintf(" up to %q", last)
	}
	return text + " on"
}
