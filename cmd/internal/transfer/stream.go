package transfer

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/cairn-kv/cairn/store"
)

// FromStream reads a dump, and tells its format by its content.
func FromStream(r io.Reader) Source { return StreamImport(r).Source }

// StreamImport is an Import of FromStream.
func StreamImport(r io.Reader) Import {
	native := new(bool)
	return Import{native: native, Source: func(emit func(*store.Change) error) error {
		lines, err := newLineReader(r)
		if err != nil {
			return err
		}
		// Peeking keeps a file with no line ends from being read whole.
		head, err := lines.in.Peek(len(dumpPrefix))
		var read func(*lineReader, []byte, func(*store.Change) error) error
		switch {
		case bytes.HasPrefix(head, []byte(dumpPrefix)):
			read, *native = readDump, true
		case bytes.HasPrefix(head, []byte("VERSION=")):
			read = readBerkeleyDump
		case err != nil && !errors.Is(err, io.EOF):
			return err
		case len(head) == 0:
			return errors.New("the source is empty")
		default:
			return fmt.Errorf("the source begins with %q, which is neither cairn dump's output nor db_dump's", head)
		}
		first, err := lines.next()
		if err != nil {
			return err
		}
		return read(lines, first, emit)
	}}
}
