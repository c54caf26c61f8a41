package store

import (
	"cmp"
	"errors"
	"iter"
	"maps"
	"math/bits"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tally"
)

const storeIDStat = "store_id"

// events counts what happens in a DB.
type events struct {
	// These only grow.
	deletes, flushes atomic.Uint64

	// ResetStats zeroes these.
	reclaimed, evicted, evictedExpiring, refused atomic.Uint64
	dropped, scrubbed, snapshotsEnded            atomic.Uint64
	expiredUnfetched, evictedUnfetched           atomic.Uint64
	evictedActive, foundExpired, sweeps, checked atomic.Uint64

	sweeping atomic.Bool // a whole Sweep has begun and not ended

	evictedAge atomic.Int64 // of the latest item evicted, as a Time
}

// removed counts an item that has expired or is evicted. c describes it just before that.
func (e *events) removed(it *record.Item, c Candidate, now Time) {
	active := c.ReadLately()
	unfetched := c.Read == 0 && !active
	if it.Expired(int64(now)) {
		e.reclaimed.Add(1)
		if unfetched {
			e.expiredUnfetched.Add(1)
		}
		return
	}
	e.evicted.Add(1)
	if active {
		e.evictedActive.Add(1)
	} else if unfetched {
		e.evictedUnfetched.Add(1)
	}
	if it.Written != 0 {
		e.evictedAge.Store(int64(now) - it.Written)
	}
	if it.Expiry != 0 {
		e.evictedExpiring.Add(1)
	}
}

// found counts an item that a request has looked up. The record of a removal has no CAS value.
func (e *events) found(it *Item, now Time) {
	if it.expired(now) && it.CAS != 0 && !it.Held {
		e.foundExpired.Add(1)
	}
}

// statList collects statistics, so that none is yielded under a lock.
type statList [][2]string

func (l *statList) text(name, value string)     { *l = append(*l, [2]string{name, value}) }
func (l *statList) count(name string, n uint64) { l.text(name, strconv.FormatUint(n, 10)) }
func (l *statList) size(name string, n int64)   { l.text(name, strconv.FormatInt(n, 10)) }

func (l *statList) choice(name string, on bool, yes, no string) {
	if !on {
		yes = no
	}
	l.text(name, yes)
}

// age adds the seconds since t, or 0 if t is not set.
func (l *statList) age(name string, t, now Time) {
	if t == 0 {
		t = now
	}
	l.size(name, max(0, (now-t).Unix()))
}

// Stats implements Engine. docs/stats.md describes each name.
func (db *DB) Stats(group StatGroup) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		var l statList
		switch group {
		case StatsGeneral:
			db.itemStats(&l)
			db.removalStats(&l)
			db.tierStats(&l)
			db.logStats(&l)
			db.diskStats(&l)
			db.pebbleStats(&l)
		case StatsSettings:
			l.size("maxbytes", db.options.Memory)
			l.age("oldest", Time(db.flushedAt.Load()), db.Now())
			l.size("flush_in", max(0, Time(db.flushAt.Load())-db.Now()+Second-1).Unix())
			l.choice("sync", !db.options.NoSync, "on", "off")
			l.text("data_dir", absolute(db.dir.Path))
			l.text("log_dir", absolute(cmp.Or(db.options.LogDir, db.dir.Path)))
			l.size("max_disk", db.options.MaxDisk)
			l.choice("evictions", db.options.Evict, "on", "off")
			l.size("format_version", datadir.FormatVersion)
			l.text(storeIDStat, db.id)
			l.text("hash_algorithm", "maphash")
		case StatsItems:
			c, _ := db.count()
			l.count("number", c.Items)
			l.age("age", Time(c.Oldest), db.Now())
			l.count("mem_requested", c.Bytes)
			l.count("evicted", db.events.evicted.Load())
			l.count("evicted_nonzero", db.events.evictedExpiring.Load())
			l.size("evicted_time", Time(db.events.evictedAge.Load()).Unix())
			l.count("outofmemory", db.events.refused.Load())
			db.removalStats(&l)
		case StatsSizes:
			c, _ := db.count()
			for _, size := range slices.Sorted(maps.Keys(c.Sizes)) {
				l.count(strconv.Itoa(size), c.Sizes[size])
			}
		default:
		}
		for _, stat := range l {
			if !yield(stat[0], stat[1]) {
				return
			}
		}
	}
}

// ResetStats implements Engine.
func (db *DB) ResetStats() {
	db.tier.ResetStats()
	e, c := &db.events, &db.commits.Stats
	for _, n := range []*atomic.Uint64{
		&e.reclaimed, &e.evicted, &e.evictedExpiring, &e.refused, &db.space.Stalls, &db.space.StallMicros,
		&e.dropped, &e.scrubbed, &e.snapshotsEnded, &db.log.Moved, &db.space.SlowedMicros,
		&e.expiredUnfetched, &e.evictedUnfetched, &e.evictedActive, &e.foundExpired, &e.sweeps, &e.checked,
		&c.Batches, &c.Effects, &c.Syncs, &c.SyncMicros,
	} {
		n.Store(0)
	}
	if a := db.archiver.Load(); a != nil {
		a.Failures.Store(0)
		a.Gaps.Store(0)
		a.Sent.Store(0)
	}
}

// count returns the best count of the items that can be had quickly.
func (db *DB) count() (c *tally.Count, exact bool) {
	now, _ := db.begin() // a count from before a flush that fails is still the best
	return db.counts.Current(db.commits.Newest(), int64(now))
}

// recount counts a small store, or the beginning of a large one.
func (db *DB) recount() *tally.Count {
	c := &tally.Count{Began: int64(db.Now())}
	err := db.withEveryWrite(func(pdb *pebble.DB, newest uint64) error {
		c.Commit = newest
		_, err := index.Scan(pdb, nil, nil, func(key []byte, it *record.Item, _ int) bool {
			if it.Live(c.Began) {
				c.Add(key, it)
			}
			c.Partial = !c.Small()
			return !c.Partial
		})
		return err
	})
	if err == nil {
		return c
	}
	if !errors.Is(err, ErrClosed) && !errors.Is(err, ErrDamaged) { // damage is logged where it is found
		db.options.Logger.Error("cannot count the items", "error", err)
	}
	return nil
}

func (db *DB) itemStats(l *statList) {
	c, exact := db.count()
	counted := Time(c.Began)
	if exact {
		counted = 0
	}
	l.count("curr_items", c.Items)
	l.count("bytes", c.Bytes)
	l.choice("count_exact", exact, "1", "0")
	l.age("count_age", counted, db.Now())
	l.size("limit_maxbytes", db.options.Memory)
	l.count("get_expired", db.events.foundExpired.Load())
	l.count("lru_crawler_starts", db.events.sweeps.Load())
	l.choice("lru_crawler_running", db.events.sweeping.Load(), "1", "0")
}

// removalStats adds the names that the general group shares with that of the items.
func (db *DB) removalStats(l *statList) {
	l.count("crawler_items_checked", db.events.checked.Load())
	l.count("crawler_reclaimed", db.events.reclaimed.Load())
	l.count("expired_unfetched", db.events.expiredUnfetched.Load())
	l.count("evicted_unfetched", db.events.evictedUnfetched.Load())
	l.count("evicted_active", db.events.evictedActive.Load())
}

func (db *DB) tierStats(l *statList) {
	s := db.tier.Stats()
	l.size("hash_power_level", int64(bits.Len64(uint64(s.IndexSlots/2))))
	l.size("hash_bytes", int64(s.IndexBytes))
	l.count("hot_hits", s.Hits)
	l.count("hot_misses", s.Misses)
	l.count("hot_evictions", s.Evictions)
	l.size("hot_items", int64(s.Entries))
	l.size("hot_bytes", int64(s.Bytes))
	l.size("hot_limit_bytes", db.options.HotMemory)
}

func (db *DB) logStats(l *statList) {
	l.count("commit_batches", db.commits.Stats.Batches.Load())
	l.count("commit_effects", db.commits.Stats.Effects.Load())
	l.count("commit_syncs", db.commits.Stats.Syncs.Load())
	l.count("commit_sync_us", db.commits.Stats.SyncMicros.Load())
}

func (db *DB) diskStats(l *statList) {
	u := db.Usage()
	l.size("disk_bytes", u.Tables+u.Logs)
	var values, live int64
	for _, s := range db.Segments() {
		values, live = values+s.Size, live+s.Live
	}
	l.size("log_bytes", u.Logs)
	l.size("log_dead_bytes", values-live)
	l.count("log_moved_bytes", db.log.Moved.Load())
	l.count("write_slowdown_us", db.space.SlowedMicros.Load())
	l.size("disk_free_bytes", db.space.Free())
	l.choice("disk_full", u.Full, "1", "0")
	l.count("store_no_space", db.events.refused.Load())
	l.count("store_no_memory", db.events.refused.Load())
	l.count("evictions", db.events.evicted.Load())
	l.count("write_stalls", db.space.Stalls.Load())
	l.count("write_stall_us", db.space.StallMicros.Load())
	l.size("last_backup_time", Time(db.backupAt.Load()).Unix())
	if jobs, err := db.Jobs(); err == nil {
		l.size("range_changes_unfinished", int64(len(jobs)))
	}
	l.count("range_reads_ended", db.events.snapshotsEnded.Load())
	l.size("damaged_files", int64(db.dir.DamagedFiles()))
	l.count("damaged_items_dropped", db.events.dropped.Load())
	l.count("scrub_bytes", db.events.scrubbed.Load())
	l.size("last_scrub_time", Time(db.scrubbedAt.Load()).Unix())
	db.archiveStats(l)
}

func (db *DB) pebbleStats(l *statList) {
	// A closed store has no such statistics, which is the only error.
	_ = db.dir.Use(func(pdb *pebble.DB) error {
		m := pdb.Metrics()
		l.count("pebble_memtable_bytes", m.MemTable.Size)
		l.size("pebble_cache_bytes", m.BlockCache.Size)
		l.size("pebble_cache_hits", m.BlockCache.Hits)
		l.size("pebble_cache_misses", m.BlockCache.Misses)
		l.size("pebble_flushes", m.Flush.Count)
		l.size("pebble_compactions", m.Compact.Count)
		l.count("pebble_compaction_debt_bytes", m.Compact.EstimatedDebt)
		l.size("pebble_read_amplification", int64(m.ReadAmp()))
		l.size("pebble_snapshots", int64(m.Snapshots.Count))
		return nil
	})
}

func absolute(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}
