// Package lines reads dumps and Berkeley DB's settings as people save them: gzipped or not,
// UTF-8 or UTF-16, with or without a byte-order mark, and with either line end.
package lines

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/cairn-kv/cairn/store"
)

// maxLine holds the largest value with every byte escaped.
const maxLine = 3*int64(store.MaxValueSize) + 4096

// Reader reads one line at a time.
type Reader struct {
	*bufio.Reader
	Number int // of the latest line
	line   []byte
}

// NewReader finds out how the text is compressed and encoded.
func NewReader(r io.Reader) (*Reader, error) {
	const size = 256 << 10
	in := bufio.NewReaderSize(r, size)
	if head, _ := in.Peek(2); string(head) == "\x1f\x8b" {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("gzip: %w", err)
		}
		in = bufio.NewReaderSize(unzipped, size)
	}
	// Every format begins with ASCII, so a zero byte gives UTF-16 away.
	head, _ := in.Peek(3)
	switch {
	case len(head) < 3:
	case string(head) == "\ufeff":
		_, _ = in.Discard(3) // they are there
	case string(head[:2]) == "\xff\xfe", head[1] == 0 && head[0] != 0:
		in = bufio.NewReaderSize(transform.NewReader(in, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder()), size)
	case string(head[:2]) == "\xfe\xff", head[0] == 0 && head[1] != 0:
		in = bufio.NewReaderSize(transform.NewReader(in, unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder()), size)
	}
	return &Reader{Reader: in}, nil
}

// Next returns a line without its end, valid until the next call, or io.EOF.
func (r *Reader) Next() ([]byte, error) {
	r.Number++
	r.line = r.line[:0]
	for int64(len(r.line)) <= maxLine {
		part, err := r.ReadSlice('\n')
		r.line = append(r.line, part...)
		if errors.Is(err, io.EOF) && len(r.line) > 0 {
			err = nil
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return bytes.TrimRight(r.line, "\r\n"), err
		}
	}
	return nil, errors.New("is longer than any value")
}

// Records reads up to a line that isEnd, and returns that line and how many records came before it.
// parse is given the first line of each record, and fills in a set for emit. An error names the record.
func (r *Reader) Records(isEnd func([]byte) bool, parse func([]byte, *store.Change) error, emit func(*store.Change) error) (end []byte, count int, err error) {
	c := store.Change{Op: store.OpSet}
	for record := 1; ; record++ {
		line, err := r.Next()
		if err == nil && isEnd(line) {
			return line, record - 1, nil
		}
		if err == nil {
			err = parse(line, &c)
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, 0, fmt.Errorf("the source is truncated at record %d (line %d): its end marker is missing", record, r.Number)
		} else if err != nil {
			return nil, 0, fmt.Errorf("record %d (line %d) %w", record, r.Number, err)
		}
		if err := emit(&c); err != nil {
			return nil, 0, fmt.Errorf("record %d: %w", record, err)
		}
	}
}

// ExpectEnd allows blank lines. It reads to the end, where gzip checks its sum.
func (r *Reader) ExpectEnd() error {
	for {
		line, err := r.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("after the last record: %w", err)
		case len(bytes.TrimSpace(line)) > 0:
			return fmt.Errorf("line %d: there is more after the end marker", r.Number)
		}
	}
}

// ErrBadField completes a sentence about a record.
var ErrBadField = errors.New("is not encoded properly")

// Unescape decodes text in which mark comes before two hex digits, or is doubled.
func Unescape(dst, text []byte, mark byte) (_ []byte, err error) {
	for {
		before, rest, found := bytes.Cut(text, []byte{mark})
		if !found {
			return append(dst, text...), nil
		}
		dst = append(dst, before...)
		if len(rest) > 0 && rest[0] == mark {
			dst = append(dst, mark)
			text = rest[1:]
			continue
		}
		if len(rest) < 2 {
			return nil, ErrBadField
		}
		if dst, err = hex.AppendDecode(dst, rest[:2]); err != nil {
			return nil, ErrBadField
		}
		text = rest[2:]
	}
}
