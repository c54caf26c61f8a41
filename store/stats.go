package store

import (
	"cmp"
	"iter"
	"maps"
	"math/bits"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/cockroachdb/pebble/v2"
)

const storeIDStat = "store_id"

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
			db.tierStats(&l)
			db.logStats(&l)
			db.diskStats(&l)
			db.pebbleStats(&l)
		case StatsSettings:
			l.size("maxbytes", db.options.Memory)
			l.age("oldest", Time(db.flushedAt.Load()), db.Now())
			l.size("flush_in", max(0, Time(db.flushAt.Load())-db.Now()+Second-1).Unix())
			l.choice("sync", !db.options.NoSync, "on", "off")
			l.text("data_dir", absolute(db.dir.path))
			l.text("log_dir", absolute(cmp.Or(db.options.LogDir, db.dir.path)))
			l.size("max_disk", db.options.MaxDisk)
			l.choice("evictions", db.options.Evict, "on", "off")
			l.size("format_version", formatVersion)
			l.text(storeIDStat, db.id)
		case StatsItems:
			c, _ := db.census()
			l.count("number", c.items)
			l.age("age", c.oldest, db.Now())
			l.count("mem_requested", c.bytes)
			l.count("evicted", db.events.evicted.Load())
			l.count("evicted_nonzero", db.events.evictedExpiring.Load())
			l.size("evicted_time", Time(db.events.evictedAge.Load()).Unix())
			l.count("outofmemory", db.events.refused.Load())
			l.count("crawler_reclaimed", db.events.reclaimed.Load())
		case StatsSizes:
			c, _ := db.census()
			for _, size := range slices.Sorted(maps.Keys(c.sizes)) {
				l.count(strconv.Itoa(size), c.sizes[size])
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
	db.tier.each(func(s *shard) { s.hits, s.misses, s.evictions = 0, 0, 0 })
	db.events.reset()
	db.log.batches.Store(0)
	db.log.effects.Store(0)
	db.log.syncs.Store(0)
	db.log.syncMicros.Store(0)
}

func (db *DB) itemStats(l *statList) {
	c, exact := db.census()
	counted := c.began
	if exact {
		counted = 0
	}
	l.count("curr_items", c.items)
	l.count("bytes", c.bytes)
	l.choice("count_exact", exact, "1", "0")
	l.age("count_age", counted, db.Now())
	l.size("limit_maxbytes", db.options.Memory)
}

func (db *DB) tierStats(l *statList) {
	var hits, misses, evictions uint64
	var entries, bytes, slots, indexBytes int64
	db.tier.each(func(s *shard) {
		hits, misses, evictions = hits+s.hits, misses+s.misses, evictions+s.evictions
		u := s.cache.Usage()
		entries, bytes = entries+int64(u.Entries), bytes+int64(u.Bytes)
		slots, indexBytes = slots+int64(u.IndexSlots), indexBytes+int64(u.IndexBytes)
	})
	l.size("hash_power_level", int64(bits.Len64(uint64(slots/2))))
	l.size("hash_bytes", indexBytes)
	l.count("hot_hits", hits)
	l.count("hot_misses", misses)
	l.count("hot_evictions", evictions)
	l.size("hot_items", entries)
	l.size("hot_bytes", bytes)
	l.size("hot_limit_bytes", db.options.HotMemory)
}

func (db *DB) logStats(l *statList) {
	l.count("commit_batches", db.log.batches.Load())
	l.count("commit_effects", db.log.effects.Load())
	l.count("commit_syncs", db.log.syncs.Load())
	l.count("commit_sync_us", db.log.syncMicros.Load())
}

func (db *DB) diskStats(l *statList) {
	u := db.Usage()
	l.size("disk_bytes", u.Tables+u.Logs)
	l.size("disk_free_bytes", db.space.free.Load())
	l.choice("disk_full", u.Full, "1", "0")
	l.count("store_no_space", db.events.refused.Load())
	l.count("evictions", db.events.evicted.Load())
	l.count("crawler_reclaimed", db.events.reclaimed.Load())
	l.count("write_stalls", db.events.stalls.Load())
	l.count("write_stall_us", db.events.stallMicros.Load())
	l.size("last_backup_time", Time(db.backupAt.Load()).Unix())
}

func (db *DB) pebbleStats(l *statList) {
	// A closed store has no such statistics, which is the only error.
	_ = db.reading(func(pdb *pebble.DB) error {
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
