package rangeops

import (
	"bytes"

	"github.com/cairn-kv/cairn/store"
)

// Interval is a range of keys in byte order. An empty Start or End is no bound
// on that side, so the zero Interval is every key. An inverted one is empty.
type Interval struct {
	Start, End               []byte
	IncludeStart, IncludeEnd bool
}

// Prefix returns the interval of the keys that begin with prefix.
func Prefix(prefix []byte) Interval {
	end := bytes.Clone(prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
	}
	return Interval{Start: prefix, End: end, IncludeStart: true}
}

func (iv Interval) span() store.Span {
	span := store.Span{From: iv.Start, To: iv.End}
	if len(iv.Start) > 0 && !iv.IncludeStart {
		span.From = successor(iv.Start)
	}
	if len(iv.End) > 0 && iv.IncludeEnd {
		span.To = successor(iv.End)
	}
	return span
}

// successor returns the first key after key.
func successor(key []byte) []byte { return append(bytes.Clone(key), 0) }
