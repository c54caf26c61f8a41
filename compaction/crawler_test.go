package compaction

import (
	"context"
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

func TestCrawlerCountsInPiecesAndThenRests(t *testing.T) {
	db, err := store.Open(t.TempDir(), store.Options{Memory: store.MinMemory})
	if err != nil {
		t.Fatal(err)
	}
	for i := range 5000 {
		if _, err := db.Write(&store.Change{Op: store.OpSet, Key: fmt.Append(nil, i)}, new(store.Item)); err != nil {
			t.Fatal(err)
		}
	}
	var due []bool // at each rest
	crawler := NewCrawler(db, nil)
	crawler.rest = func(context.Context, time.Duration) bool {
		due = append(due, db.SweepDue())
		return len(due) < 5
	}
	crawler.Run(t.Context())
	if got, want := fmt.Sprint(due), "[true true false false false]"; got != want {
		t.Errorf("a sweep was due at the rests %s, want %s", got, want)
	}
	if got := maps.Collect(db.Stats(store.StatsGeneral))["curr_items"]; got != "5000" {
		t.Errorf("counted %s items", got)
	}
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
}
