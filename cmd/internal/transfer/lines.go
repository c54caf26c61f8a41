package transfer

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/cairn-kv/cairn/store"
)

// maxLine holds the largest value with every byte escaped.
const maxLine = 3*int64(store.MaxValueSize) + 4096

// lineReader reads text as people save it: gzipped or not, UTF-8 or UTF-16, with
// or without a byte-order mark, with either line end.
type lineReader struct {
	in     *bufio.Reader
	long   []byte
	number int // of the latest line
}

func newLineReader(r io.Reader) (*lineReader, error) {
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
	switch head, _ := in.Peek(3); {
	case len(head) < 3:
	case string(head) == "\ufeff":
		_, _ = in.Discard(3) // they are there
	case string(head[:2]) == "\xff\xfe", head[1] == 0 && head[0] != 0:
		in = bufio.NewReaderSize(transform.NewReader(in, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder()), size)
	case string(head[:2]) == "\xfe\xff", head[0] == 0 && head[1] != 0:
		in = bufio.NewReaderSize(transform.NewReader(in, unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder()), size)
	}
	return &lineReader{in: in}, nil
}

// next returns a line without its end, valid until the next call, or io.EOF.
func (r *lineReader) next() ([]byte, error) {
	r.number++
	line, err := r.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		for r.long = append(r.long[:0], line...); errors.Is(err, bufio.ErrBufferFull); r.long = append(r.long, line...) {
			if int64(len(r.long)) > maxLine {
				return nil, errors.New("is longer than any value")
			}
			line, err = r.in.ReadSlice('\n')
		}
		line = r.long
	}
	if errors.Is(err, io.EOF) && len(line) > 0 {
		err = nil
	}
	return bytes.TrimRight(line, "\r\n"), err
}

// expectEnd allows blank lines. It reads to the end, where gzip checks its sum.
func (r *lineReader) expectEnd() error {
	for {
		line, err := r.next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("after the last record: %w", err)
		case len(bytes.TrimSpace(line)) > 0:
			return fmt.Errorf("line %d: there is more after the end marker", r.number)
		}
	}
}

// blame words an error in reading or parsing a record.
func (r *lineReader) blame(record int, err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the source is truncated at record %d (line %d): its end marker is missing", record, r.number)
	}
	return fmt.Errorf("record %d (line %d) %w", record, r.number, err)
}
