package record

import (
	"bytes"
	"encoding/binary"
)

// eventPrefix begins no key, and no other note in a batch.
const eventPrefix = "event "

// Event is a note, in a batch, of a step of a range change or of a flush. It changes nothing, and is
// there for an archive's history. After eventPrefix it has its two numbers as uvarints, and then its text.
type Event struct {
	Job   uint64 // the same for all steps of one change, or 0 if there is only one
	Items uint64
	Text  string
}

// Encode returns the note.
func (e Event) Encode() []byte {
	return append(binary.AppendUvarint(binary.AppendUvarint([]byte(eventPrefix), e.Job), e.Items), e.Text...)
}

// ParseEvent is the inverse of Encode.
func ParseEvent(note []byte) (e Event, ok bool) {
	if note, ok = bytes.CutPrefix(note, []byte(eventPrefix)); !ok {
		return e, false
	}
	for _, number := range []*uint64{&e.Job, &e.Items} {
		var n int
		if *number, n = binary.Uvarint(note); n <= 0 {
			return e, false
		}
		note = note[n:]
	}
	e.Text = string(note)
	return e, true
}
