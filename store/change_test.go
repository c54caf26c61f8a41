package store_test

import (
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

func TestApply(t *testing.T) {
	t.Parallel()
	const now = 5000
	old := func(value string) *store.Item {
		return &store.Item{Value: []byte(value), Flags: 7, Expiry: now + 1, CAS: 9}
	}
	expired := func() *store.Item { return &store.Item{Value: []byte("1"), Expiry: now, CAS: 9} }
	x := []byte("x")
	for _, test := range []struct {
		name   string
		old    *store.Item
		change store.Change
		effect store.Effect
		value  string
		flags  uint32
		expiry store.Time
		err    error
	}{
		{"set replaces everything", old("a"), store.Change{Op: store.OpSet, Value: x, Flags: 1}, store.EffectPut, "x", 1, 0, nil},
		{"add over an expired item", expired(), store.Change{Op: store.OpAdd, Value: x}, store.EffectPut, "x", 0, 0, nil},
		{"append keeps flags and expiry", old("a"), store.Change{Op: store.OpAppend, Value: x, Flags: 1}, store.EffectPut, "ax", 7, now + 1, nil},
		{"prepend up to the limit", old("a"), store.Change{Op: store.OpPrepend, Value: x, MaxSize: 2}, store.EffectPut, "xa", 7, now + 1, nil},
		{"cas", old("a"), store.Change{Op: store.OpCAS, Value: x, CAS: 9}, store.EffectPut, "x", 0, 0, nil},
		{"incr wraps", old("2"), store.Change{Op: store.OpIncr, Delta: math.MaxUint64}, store.EffectPut, "1", 7, now + 1, nil},
		{"decr stops at zero", old("10 "), store.Change{Op: store.OpDecr, Delta: 11}, store.EffectPut, "0", 7, now + 1, nil},
		{"touch", old("a"), store.Change{Op: store.OpTouch}, store.EffectAmend, "a", 7, 0, nil},
		{"touch that changes nothing", old("a"), store.Change{Op: store.OpTouch, Expiry: now + 1}, store.EffectNone, "a", 7, now + 1, nil},
		{"delete", old("a"), store.Change{Op: store.OpDelete}, store.EffectDelete, "a", 7, now + 1, nil},

		{name: "add over an item", old: old("a"), change: store.Change{Op: store.OpAdd}, err: store.ErrNotStored},
		{name: "replace nothing", change: store.Change{Op: store.OpReplace}, err: store.ErrNotStored},
		{name: "append to an expired item", old: expired(), change: store.Change{Op: store.OpAppend}, err: store.ErrNotStored},
		{name: "append past the limit", old: old("ab"), change: store.Change{Op: store.OpAppend, Value: x, MaxSize: 2}, err: store.ErrTooLarge},
		{name: "set past the limit", change: store.Change{Op: store.OpSet, Value: []byte("abc"), MaxSize: 2}, err: store.ErrTooLarge},
		{name: "cas with 0", old: old("a"), change: store.Change{Op: store.OpCAS}, err: store.ErrExists},
		{name: "cas on an expired item", old: expired(), change: store.Change{Op: store.OpCAS, CAS: 9}, err: store.ErrNotFound},
		{name: "incr on text", old: old("1 apple"), change: store.Change{Op: store.OpIncr}, err: store.ErrNotNumber},
		{name: "incr on nothing at all", old: old(""), change: store.Change{Op: store.OpIncr}, err: store.ErrNotNumber},
		{name: "incr on 2^64", old: old("18446744073709551616"), change: store.Change{Op: store.OpIncr}, err: store.ErrNotNumber},
		{name: "no operation", old: old("a"), err: store.ErrInvalid},
		{name: "long key", change: store.Change{Op: store.OpSet, Key: []byte(strings.Repeat("k", 251))}, err: store.ErrInvalid},
	} {
		t.Run(test.name, func(t *testing.T) {
			if test.change.Key == nil {
				test.change.Key = []byte("k")
			}
			it := test.old
			if it == nil {
				it = old("left over from an earlier request")
			}
			effect, err := test.change.Apply(it, test.old != nil, now)
			if effect != test.effect || !errors.Is(err, test.err) {
				t.Fatalf("got effect %d and %v, want %d and %v", effect, err, test.effect, test.err)
			}
			if err == nil && (string(it.Value) != test.value || it.Flags != test.flags || it.Expiry != test.expiry) {
				t.Errorf("got %q, flags %d, expiry %d", it.Value, it.Flags, it.Expiry)
			}
		})
	}
}
