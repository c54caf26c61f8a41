package printable

import (
	"bytes"
	"io"
)

// Writer passes lines on escaped. It holds a line back until its end has come, since a
// write may stop in the middle of a character.
type Writer struct {
	to      io.Writer
	pending []byte
}

// NewWriter returns a Writer that writes to w.
func NewWriter(w io.Writer) *Writer { return &Writer{to: w} }

func (w *Writer) Write(p []byte) (int, error) {
	w.pending = append(w.pending, p...)
	end := bytes.LastIndexByte(w.pending, '\n') + 1
	if end == 0 {
		return len(p), nil
	}
	lines := string(w.pending[:end])
	w.pending = w.pending[end:]
	if _, err := io.WriteString(w.to, Lines(lines)); err != nil {
		return 0, err
	}
	return len(p), nil
}
