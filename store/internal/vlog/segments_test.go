package vlog

import (
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// A segment that is counted as empty is removed unread.
func TestCountIncludesWhatArrivesBehindIt(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	r.seal()
	r.put("b", large("b"))
	r.delete("a")
	r.delete("b")
	count := r.BeginCount()
	r.put("c", large("c"))
	r.seal()
	r.put("d", large("d"))
	count.Finish()
	if s := r.Segments(); len(s) != 3 || s[0].Live != 0 || s[1].Live < LargeValue || s[1].Live != s[2].Live {
		t.Fatalf("the segments are %+v", s)
	}
}

func TestFlushAllEmptiesOnlyWhatCameBeforeIt(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	r.seal()
	must(t, r.Write(func(b *pebble.Batch) error {
		return errors.Join(index.DeleteAll(b), index.Put(b, []byte("b"), new(record.Item).AppendHeader(nil), []byte(large("b"))))
	}))
	if s := r.Segments(); len(s) != 2 || s[0].Live != 0 {
		t.Fatalf("the segments are %+v", s)
	}
	r.collect(2)
	r.expect("b", large("b"))
}
