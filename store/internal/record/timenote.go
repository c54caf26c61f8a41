package record

import (
	"bytes"
	"encoding/binary"
)

// timePrefix begins a note, in a group's batch, of when its leader made it. A site may apply it much later.
const timePrefix = "time "

// TimeNote returns the note for a time in Unix milliseconds.
func TimeNote(t int64) []byte { return binary.BigEndian.AppendUint64([]byte(timePrefix), uint64(t)) }

// ParseTimeNote is the inverse of TimeNote.
func ParseTimeNote(note []byte) (t int64, ok bool) {
	if note, ok = bytes.CutPrefix(note, []byte(timePrefix)); !ok || len(note) != 8 {
		return 0, false
	}
	return int64(binary.BigEndian.Uint64(note)), true
}
