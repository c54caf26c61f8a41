// Package printable keeps text that others chose, such as keys and file names, from
// driving a terminal. It escapes bytes that are not UTF-8 and every character that is
// not graphic, which includes the controls, DEL and the marks that reorder text.
//
// A backslash is left alone, so escaping twice changes nothing.
package printable

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Line escapes as Go would, line ends and tabs too.
func Line(text string) string {
	var escaped strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		character := text[:size]
		text = text[size:]
		if isShown(r, size) {
			escaped.WriteString(character)
			continue
		}
		quoted := strconv.Quote(character)
		escaped.WriteString(quoted[1 : len(quoted)-1])
	}
	return escaped.String()
}

// Lines is Line for each line of text.
func Lines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = Line(line)
	}
	return strings.Join(lines, "\n")
}

// JSON escapes what package json leaves raw. The result decodes to the same value.
// encoded must not be indented with tabs.
func JSON(encoded []byte) []byte {
	escaped := make([]byte, 0, len(encoded))
	for len(encoded) > 0 {
		r, size := utf8.DecodeRune(encoded)
		character := encoded[:size]
		encoded = encoded[size:]
		// A raw line end is never inside a string.
		if isShown(r, size) || r == '\n' {
			escaped = append(escaped, character...)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, unit)
		}
	}
	return escaped
}

// isShown takes what utf8.DecodeRune returns.
func isShown(r rune, size int) bool {
	invalid := r == utf8.RuneError && size == 1
	return !invalid && unicode.IsGraphic(r)
}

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
