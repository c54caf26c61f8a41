package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"io"

	"github.com/cairn-kv/cairn/store"
)

// ViewImport is an Import of the items of another store, or of its backup.
func ViewImport(view store.View) Import {
	return Import{native: new(true), Source: func(emit func(*store.Change) error) (failure error) {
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
