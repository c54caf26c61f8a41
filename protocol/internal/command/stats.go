package command

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"github.com/cairn-kv/cairn/store"
)

// SlabClass is the one slab class, which holds every item.
const SlabClass = 1

// Report serves a stats command whose words are request. It returns store.ErrNotFound if
// they mean nothing. "detail dump" gives one Stat, whose value is lines of text.
func (s *Session) Report(request string) ([]Stat, error) {
	s.Stream.WriteDeferred()
	switches := request == "detail on" || request == "detail off"
	switch {
	case s.readOnly && (switches || request == "reset"):
		return nil, ErrReadOnly
	case switches:
		s.prefixes.enabled.Store(request == "detail on")
		return nil, nil
	case request == "detail dump":
		return []Stat{{"detailed", s.prefixes.dump()}}, nil
	}
	stats, ok := s.Stats(request)
	if !ok {
		return nil, store.ErrNotFound
	}
	return stats, nil
}

// Stats returns a group of statistics, or false if there is no such group.
// docs/stats.md describes them. The group "reset" is empty, and zeroes the
// statistics that count events.
func (s *Service) Stats(group string) ([]Stat, bool) {
	switch group {
	case "":
		return s.generalStats(), true
	case "settings":
		return s.settingsStats(), true
	case "items":
		return s.classStats().prefixed(fmt.Sprintf("items:%d:", SlabClass)), true
	case "slabs":
		return s.slabStats(), true
	case "sizes":
		return s.sizeStats(), true
	case "conns":
		return s.connStats(), true
	case "sizes_enable", "sizes_disable": // the histogram comes with the item count
		return statList{{"sizes_status", "enabled"}}, true
	case "bdb":
		return s.berkeleyStats(), true
	case string(store.StatsReplication), string(store.StatsSites), string(store.StatsLinks), string(store.StatsGroupSettings):
		var l statList
		l.merge(s.engine.Stats(store.StatGroup(group)))
		return l, len(l) > 0
	case "extstore":
		return nil, true
	case "reset":
		s.counters.reset()
		s.prefixes.reset()
		s.engine.ResetStats()
		return nil, true
	}
	return nil, false
}

func (s *Service) generalStats() statList {
	var l statList
	now := s.Now()
	l.number("pid", os.Getpid())
	l.number("uptime", int(max(0, (now-s.started).Unix())))
	l.count("time", uint64(now.Unix()))
	l.text("version", ProtocolVersion)
	l.text("cairn_version", s.Version)
	l.text("engine", s.engine.Info())
	l.number("pointer_size", strconv.IntSize)
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only for a bad argument
	l.text("rusage_user", fmt.Sprintf("%d.%06d", usage.Utime.Sec, usage.Utime.Usec))
	l.text("rusage_system", fmt.Sprintf("%d.%06d", usage.Stime.Sec, usage.Stime.Usec))
	l.number("threads", runtime.GOMAXPROCS(0))

	clients, sockets := 0, s.endpoints()
	for _, e := range sockets {
		if e.Remote != nil {
			clients++
		}
	}
	l.number("max_connections", s.MaxConns)
	l.number("curr_connections", clients)
	l.number("connection_structures", len(sockets))
	l.text("accepting_conns", "1")
	l = append(l, s.counters.totals()...)

	l.all("0", `reserved_fds listen_disabled_num conn_yields
		curr_items bytes limit_maxbytes evictions reclaimed expired_unfetched evicted_unfetched
		hash_power_level hash_bytes hash_is_expanding slab_reassign_running slabs_moved
		get_expired get_flushed store_no_memory evicted_active direct_reclaims malloc_fails
		lru_crawler_running lru_crawler_starts crawler_items_checked crawler_reclaimed
		lru_maintainer_juggles lrutail_reflocked lru_bumps_dropped moves_to_cold moves_to_warm moves_within_lru
		slab_global_page_pool slab_reassign_rescues slab_reassign_chunk_rescues slab_reassign_inline_reclaim
		slab_reassign_busy_items slab_reassign_busy_deletes slab_reassign_busy_nomem slab_reassign_evictions_nomem
		response_obj_oom response_obj_count response_obj_bytes read_buf_count read_buf_bytes read_buf_bytes_free read_buf_oom
		log_worker_dropped log_worker_written log_watcher_skipped log_watcher_sent log_watchers
		time_in_listen_disabled_us unexpected_napi_ids round_robin_fallback`)
	l.all("none", "libevent slab_reassign_last_busy_status")
	l.merge(s.engine.Stats(store.StatsGeneral))
	return l
}

func (s *Service) settingsStats() statList {
	var l statList
	l.all("0", "maxbytes oldest")
	l.number("maxconns", s.MaxConns)
	s.listenerStats(&l)
	l.count("verbosity", uint64(s.verbosity.Load()))
	l.number("num_threads", runtime.GOMAXPROCS(0))
	l.number("item_size_max", s.MaxItemSize)
	l.text("evictions", "off")
	l.text("stat_key_prefix", ":")
	l.all("0.00", "growth_factor slab_automove_ratio slab_automove_freeratio hot_max_factor warm_max_factor ext_max_frag")
	l.all("0", `chunk_size reqs_per_event hashpower_init slab_automove lru_crawler_sleep lru_crawler_tocrawl
		num_threads_per_udp slab_automove_window slab_chunk_max tail_repair_time hot_lru_pct warm_lru_pct temporary_ttl
		watcher_logbuf_size worker_logbuf_size read_buf_mem_limit num_napi_ids ext_item_size ext_item_age ext_low_ttl
		ext_recache_rate ext_wbuf_size ext_compact_under ext_drop_under ext_max_sleep`)
	l.all("", "hash_algorithm memory_file")
	l.text("client_flags_size", "4")
	l.text("detail_enabled", yesNo(s.prefixes.enabled.Load()))
	l.text("binding_protocol", "auto-negotiate")
	l.all(yesNo(s.Authenticate != nil), "auth_enabled_sasl auth_enabled_ascii")
	l.text("ssl_enabled", yesNo(s.TLS != nil))
	l.number("idle_timeout", int(s.IdleTimeout.Seconds()))
	l.all("no", "slab_reassign lru_maintainer_thread lru_segmented temp_lru inline_ascii_response shutdown_command ext_drop_unread")
	l.all("yes", "cas_enabled maxconns_fast dump_enabled lru_crawler track_sizes")
	l.text("flush_enabled", yesNo(!s.DisableFlush))
	l.text("compat", choose(s.Memcachedb, "memcachedb", "memcached"))
	l.count("range_limit", s.RangeLimit)
	l.text("wildcard_enabled", yesNo(s.Wildcard != ""))
	l.merge(s.engine.Stats(store.StatsSettings))
	return l
}

// berkeleyStats answers memcachedb's "stats bdb" with what is so here.
func (s *Service) berkeleyStats() (l statList) {
	settings := s.settingsStats()
	memory, _ := strconv.ParseInt(settings.value("maxbytes"), 10, 64) // 0 if the engine does not say
	l.text("env_home", settings.value("data_dir"))
	l.text("log_home", settings.value("log_dir"))
	l.text("db_type", s.engine.Info())
	l.text("cache_size", fmt.Sprintf("%d/%d/1", memory>>30, memory%(1<<30)))
	l.text("txn_nosync", choose(settings.value("sync") == "on", "0", "1"))
	l.text("log_auto_remove", "1")
	l.text("db_ver", "0.0.0")
	l.all("0", "page_size txn_lg_bsize dldetect_val chkpoint_val memp_trickle_val memp_trickle_percent")
	return l
}

// classStats describes the slab class, or is empty while it holds no item.
func (s *Service) classStats() statList {
	var l statList
	l.all("0", `number age mem_requested evicted evicted_nonzero evicted_time outofmemory
		tailrepairs reclaimed expired_unfetched evicted_unfetched evicted_active crawler_reclaimed crawler_items_checked
		number_hot number_warm age_hot age_warm hits_to_hot hits_to_warm hits_to_temp
		lrutail_reflocked moves_to_cold moves_to_warm moves_within_lru direct_reclaims`)
	l.merge(s.engine.Stats(store.StatsItems))
	if l.value("number") == "0" {
		return nil
	}
	// An LRU that has no segments keeps everything in the one that memcached calls cold.
	l.text("number_cold", l.value("number"))
	l.text("hits_to_cold", s.counters.totals().value("get_hits"))
	return l
}

// slabStats shows the store as one page, with a chunk of the mean size for
// each item. Tools pass over a class that has no pages. mem_requested is left
// out, since Prometheus's exporter fails if it is both here and among the items.
func (s *Service) slabStats() statList {
	var l statList
	class := s.classStats()
	if class != nil {
		items, _ := strconv.Atoi(class.value("number"))       // 0 if the engine is wrong
		size, _ := strconv.Atoi(class.value("mem_requested")) // likewise
		l.number("chunk_size", size/max(items, 1))
		l.text("total_pages", "1")
		l.all(class.value("number"), "chunks_per_page total_chunks used_chunks")
		l.all("0", "free_chunks free_chunks_end")
		totals := s.counters.totals()
		for name := range strings.FieldsSeq("get_hits cmd_set delete_hits incr_hits decr_hits cas_hits cas_badval touch_hits") {
			l.text(name, totals.value(name))
		}
		l = l.prefixed(fmt.Sprintf("%d:", SlabClass))
	}
	l.text("active_slabs", choose(class != nil, "1", "0"))
	l.text("total_malloced", "0")
	return l
}

func (s *Service) sizeStats() (l statList) {
	for size, count := range s.engine.Stats(store.StatsSizes) {
		l = append(l, Stat{oneWord(size), oneWord(count)})
	}
	return l
}
