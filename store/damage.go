package store

import (
	"cmp"
	"context"
	"errors"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// lostValue is the error of a read that found an item, but not its value, in a store that may
// drop such an item.
type lostValue struct {
	error
	item record.Item
	seen uint64 // the item was current after this commit
}

// mayDrop reports whether err is about damage, and the store is a cache.
func (db *DB) mayDrop(err error) bool { return db.options.Evict && damage.As(err) != nil }

func (db *DB) noteDropped(key []byte, cause error) {
	db.events.dropped.Add(1)
	db.dropLog.Do(func() {
		db.options.Logger.Warn("dropped a damaged item from the cache", "key", hclog.Quote(key), "cause", damage.As(cause).Describe())
	})
}

// drop removes an item that damage has made unreadable, unless it has changed since the commit
// seen. It returns the commit of that, or 0. A follower leaves it to the leader.
func (db *DB) drop(key []byte, it record.Item, cause error, seen uint64) (uint64, error) {
	c, err := db.removeUnchanged(&doomedItem{key: key, item: it}, seen)
	if errors.Is(err, ErrNoLeader) {
		return 0, nil
	}
	if c != 0 {
		db.noteDropped(key, cause)
	}
	return c, err
}

// Ready reports whether the DB can do its work. It cannot once it has failed, while the disk has
// not answered for five seconds, or while damage has it refuse all writes.
func (db *DB) Ready() bool { return db.Err() == nil && !db.dir.Guard.Slow() && db.dir.Blocked() == nil }

// Scrub reads all the data on the disk, at up to the given bytes a second. It logs each damaged
// file, and counts it in the statistic damaged_files. Damage does not make it fail.
func (db *DB) Scrub(ctx context.Context, bytesPerSecond int64) error {
	const piece = 256 << 10
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-db.space.Done():
			cancel()
		case <-ctx.Done():
		}
	}()
	limiter, owed := rate.NewLimiter(rate.Limit(max(1, bytesPerSecond)), piece), int64(0)
	err := db.dir.Scrub(func(bytes int64) (err error) {
		db.events.scrubbed.Add(uint64(bytes))
		for owed += bytes; owed >= piece && err == nil; owed -= piece {
			err = limiter.WaitN(ctx, piece)
		}
		return cmp.Or(err, ctx.Err())
	})
	switch {
	case db.space.Stopped():
		return ErrClosed
	case err == nil:
		db.scrubbedAt.Store(int64(db.Now()))
	}
	return err
}
