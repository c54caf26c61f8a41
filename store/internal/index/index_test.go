package index

import (
	"errors"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/record"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newIndex holds the items a, b and c, and some metadata.
func newIndex(t *testing.T) *pebble.DB {
	budget := Budget{Memory: 8 << 20, Cache: 2 << 20, Room: 1 << 30}
	options := budget.Options(vfs.NewMem(), hclog.NewNullLogger(), func(err error) { t.Error(err) })
	options.DisableAutomaticCompactions = true // so that each flush stays a table of its own
	db, err := pebble.Open("", options)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	b := db.NewBatch()
	for _, key := range []string{"c", "a", "b"} {
		must(t, Put(b, []byte(key), new(record.Item).AppendHeader(nil), []byte(key+key)))
	}
	must(t, errors.Join(PutNumber(b, record.CASLimitKey, 7), PutNumber(b, record.FlushAtKey, 9), b.Commit(pebble.NoSync), db.Flush()))
	return db
}

func values(t *testing.T, db *pebble.DB, from, to string) (found []string) {
	_, err := Scan(db, []byte(from), []byte(to), func(_ []byte, it *record.Item, _ int) bool {
		found = append(found, string(it.Value))
		return true
	})
	must(t, err)
	return found
}

func TestScanKeepsToItsBounds(t *testing.T) {
	db := newIndex(t)
	for bounds, want := range map[[2]string][]string{{"", ""}: {"aa", "bb", "cc"}, {"b", ""}: {"bb", "cc"}, {"a", "c"}: {"aa", "bb"}, {"c", "a"}: nil} {
		if got := values(t, db, bounds[0], bounds[1]); !slices.Equal(got, want) {
			t.Errorf("%q holds %q", bounds, got)
		}
	}
}

func TestDeleteAllKeepsTheCASLimit(t *testing.T) {
	db := newIndex(t)
	b := db.NewBatch()
	must(t, errors.Join(DeleteAll(b), b.Commit(pebble.NoSync)))
	limit, limitErr := ReadNumber(db, record.CASLimitKey)
	flushAt, flushErr := ReadNumber(db, record.FlushAtKey)
	if must(t, errors.Join(limitErr, flushErr)); limit != 7 || flushAt != 0 || values(t, db, "", "") != nil {
		t.Errorf("the limit is %d, the flush is at %d, and the items are %q", limit, flushAt, values(t, db, "", ""))
	}
}

func TestDamagedRecordIsNoMiss(t *testing.T) {
	db := newIndex(t)
	must(t, db.Set(record.AppendItemKey(nil, []byte("b")), []byte("?"), pebble.NoSync))
	for _, filters := range []bool{false, true} {
		if _, err := Get(db, []byte("b"), new(record.Item), filters); !errors.Is(err, record.ErrDamaged) {
			t.Errorf("got %v", err)
		}
		if found, err := Get(db, []byte("bb"), new(record.Item), filters); found || err != nil {
			t.Errorf("an absent key gave %t, %v", found, err)
		}
	}
}
