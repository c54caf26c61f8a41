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
	note, ok = bytes.CutPrefix(note, []byte(eventPrefix))
	if !ok {
		return e, false
	}
	for _, number := range []*uint64{&e.Job, &e.Items} {
		var n int
		*number, n = binary.Uvarint(note)
		if n <= 0 {
			return e, false
		}
		note = note[n:]
	}
	e.Text = string(note)
	return e, true
}

// timePrefix begins a note, in a group's batch, of when its leader made it. A site may apply it much later.
const timePrefix = "time "

// TimeNote returns the note for a time in Unix milliseconds.
func TimeNote(t int64) []byte { return binary.BigEndian.AppendUint64([]byte(timePrefix), uint64(t)) }

// ParseTimeNote is the inverse of TimeNote.
func ParseTimeNote(note []byte) (t int64, ok bool) {
	note, ok = bytes.CutPrefix(note, []byte(timePrefix))
	if !ok || len(note) != 8 {
		return 0, false
	}
	return int64(binary.BigEndian.Uint64(note)), true
}
