package rangeops

import "github.com/cairn-kv/cairn/store"

// listing holds copies of the items that a scan met, so that they can be
// reported after the scan has let go of the engine.
type listing struct {
	data    []byte // keys and values, back to back
	entries []listed
}

type listed struct {
	keySize, valueSize int        // in data
	size               int        // of the item's value
	item               store.Item // without its value
}

// reserve gives a new listing room for n items of about this size. Growing it step
// by step would cost a short read more than its scan does.
func (l *listing) reserve(n, size int) {
	l.data, l.entries = make([]byte, 0, min(n*size, pageBytes)), make([]listed, 0, n)
}

func (l *listing) reset() { l.data, l.entries = l.data[:0], l.entries[:0] }

func (l *listing) add(key []byte, it *store.Item, value []byte, size int) {
	l.data = append(append(l.data, key...), value...)
	e := listed{keySize: len(key), valueSize: len(value), size: size, item: *it}
	e.item.Value = nil
	l.entries = append(l.entries, e)
}

// each reports the items until visit returns false, and returns whether it never did.
func (l *listing) each(visit sizedVisitor) bool {
	data := l.data
	for i := range l.entries {
		e := &l.entries[i]
		end := e.keySize + e.valueSize
		e.item.Value = data[e.keySize:end:end]
		if !visit(data[:e.keySize:e.keySize], &e.item, e.size) {
			return false
		}
		data = data[end:]
	}
	return true
}
