// Package transfer moves items between a store and other forms: Cairn's own
// dump, and whatever "cairn import" reads.
//
// Each kind of input becomes a [Source]. An [Import] loads one into a stopped
// server's data directory, or sends it to a [Target], which is a running server.
package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/cairn-kv/cairn/cmd/internal/lines"
	"github.com/cairn-kv/cairn/cmd/internal/memcachedb"
	"github.com/cairn-kv/cairn/store"
)

// Source is the items of an import, which can be read once.
type Source struct {
	// read calls emit for each item, as a set, until one of them fails. The change is valid only
	// during the call. A source that ends early or is damaged returns an error that names the record.
	read func(emit func(*store.Change) error) error

	// native is set, by the time of the first item, if the items are from Cairn's own files or dump.
	// An import of any other source is a migration.
	native bool
}

// Check reads a source to its end, to find any damage before anything is changed.
func (s *Source) Check(ctx context.Context, report func(int64)) error {
	return s.read(func(c *store.Change) error {
		report(int64(len(c.Key) + len(c.Value)))
		return ctx.Err()
	})
}

// FromStream reads a dump, and tells its format by its content.
func FromStream(r io.Reader) *Source {
	s := new(Source)
	s.read = func(emit func(*store.Change) error) error {
		in, err := lines.NewReader(r)
		if err != nil {
			return err
		}
		// Peeking keeps a file with no line ends from being read whole.
		head, err := in.Peek(len(dumpPrefix))
		read := readDump
		switch {
		case bytes.HasPrefix(head, []byte(dumpPrefix)):
			s.native = true
		case bytes.HasPrefix(head, []byte("VERSION=")):
			read = memcachedb.ReadDump
		case err != nil && !errors.Is(err, io.EOF):
			return err
		case len(head) == 0:
			return errors.New("the source is empty")
		default:
			return fmt.Errorf("the source begins with %q, which is neither cairn dump's output nor db_dump's", head)
		}
		first, err := in.Next()
		if err != nil {
			return err
		}
		return read(in, first, emit)
	}
	return s
}

// FromMemcachedb reads a copy of a memcachedb's files.
func FromMemcachedb(database *memcachedb.Copy) *Source {
	return &Source{read: func(emit func(*store.Change) error) error {
		return database.Dump(func(r io.Reader) error { return FromStream(r).read(emit) })
	}}
}

// FromView reads the items of another store, or of its backup.
func FromView(view store.View) *Source {
	return &Source{native: true, read: func(emit func(*store.Change) error) (failure error) {
		err := view.Scan(store.Span{}, func(key []byte, it *store.Item) bool {
			failure = emit(&store.Change{Op: store.OpSet, Key: key, Value: it.Value, Flags: it.Flags, Expiry: it.Expiry})
			return failure == nil
		})
		return cmp.Or(failure, err)
	}}
}

// IsTar reports whether a stream is a tar, gzipped or not. It consumes nothing.
func IsTar(r *bufio.Reader) bool {
	const magicAt, magic = 257, "ustar"
	head, _ := r.Peek(r.Size()) // a short stream is no tar
	if zip, err := gzip.NewReader(bytes.NewReader(head)); err == nil {
		head, _ = io.ReadAll(io.LimitReader(zip, 512))
	}
	// A dump is text, and a tar's first field is padded with zeros.
	return len(head) >= 512 && string(head[magicAt:magicAt+len(magic)]) == magic && head[99] == 0
}
