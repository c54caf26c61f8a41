package metrics

import (
	"maps"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

// metric is a statistic under its Prometheus name. One whose name ends in
// _total is a counter. With a label, stats holds "value=statistic" pairs.
type metric struct{ name, label, stats, help string }

// exported lists the metrics. Those of the archive and of replication appear only on a server that has them.
func exported() []metric {
	return []metric{
		{"commands_total", "command", "get=cmd_get set=cmd_set touch=cmd_touch flush=cmd_flush delete=delete_hits+delete_misses " +
			"incr=incr_hits+incr_misses decr=decr_hits+decr_misses range_get=cmd_range_get range_change=cmd_range_change", "Commands served. A get counts once for each key."},
		{"gets_total", "result", "hit=get_hits miss=get_misses", "Keys asked for."},
		{"range_items_total", "result", "read=range_read changed=range_changed skipped=range_skipped", "Items that range commands met."},
		{"hot_lookups_total", "result", "hit=hot_hits miss=hot_misses", "Lookups in the hot tier."},
		{"network_bytes_total", "direction", "in=bytes_read out=bytes_written", "Bytes from and to clients."},
		{"hot_bytes", "", "hot_bytes", "Bytes in the hot tier."},
		{"items", "", "curr_items", "Live items, at the latest count."},
		{"item_bytes", "", "bytes", "Bytes of their keys and values."},
		{"connections", "", "curr_connections", "Open connections."},
		{"connections_rejected_total", "", "rejected_connections", "Connections refused at the limit."},
		{"engine_errors_total", "", "engine_errors", "Requests that failed in storage."},
		{"disk_bytes", "", "disk_bytes", "Bytes in tables and in the log."},
		{"log_bytes", "", "log_bytes", "Bytes in the log."},
		{"log_dead_bytes", "", "log_dead_bytes", "Bytes of the segments with values that are known to be dead."},
		{"log_moved_bytes_total", "", "log_moved_bytes", "Bytes that collection and second chances have written again."},
		{"disk_free_bytes", "", "disk_free_bytes", "Bytes free on the file system."},
		{"disk_full", "", "disk_full", "1 while writes are refused or held back for lack of space."},
		{"writes_refused_total", "", "store_no_space", "Writes refused for lack of space."},
		{"evictions_total", "", "evictions", "Live items removed to stay within the disk cap."},
		{"expired_total", "", "crawler_reclaimed", "Expired items removed by the crawler."},
		{"compaction_debt_bytes", "", "pebble_compaction_debt_bytes", "Estimated bytes still to be compacted."},
		{"write_stalls_total", "", "write_stalls", "Times that writes waited for a flush or compaction."},
		{"write_stall_seconds_total", "", "write_stall_us", "Time that they waited."},
		{"write_slowdown_seconds_total", "", "write_slowdown_us", "Time that writes waited for room under the disk cap."},
		{"range_reads_ended_total", "", "range_reads_ended", "Range reads that were ended because they held room that writes needed."},
		{"range_changes_unfinished", "", "range_changes_unfinished", "Range changes that have begun and not yet finished."},
		{"damaged_files", "", "damaged_files", "Tables and segments that are known to be damaged."},
		{"damaged_items_dropped_total", "", "damaged_items_dropped", "Items that a cache has dropped because they were damaged."},
		{"scrub_bytes_total", "", "scrub_bytes", "Bytes that the scrub has read."},
		{"last_scrub_timestamp_seconds", "", "last_scrub_time", "When the latest whole scrub of the running server ended, or 0."},
		{"last_backup_timestamp_seconds", "", "last_backup_time", "When the latest backup of the running server succeeded, or 0."},

		{"archive_lag_seconds", "", "archive_lag_us", "How long there have been writes that the archive could not restore."},
		{"archive_failures_total", "", "archive_failures", "Failed attempts to reach or write the archive."},
		{"archive_gaps_total", "", "archive_gaps", "Times that the archive could not be continued, and began a new timeline."},
		{"archive_sent_bytes_total", "", "archive_sent_bytes", "Bytes written to the archive."},
		{"archive_backlog_bytes", "", "archive_backlog_bytes", "Bytes of log that are kept only for the archive."},
		{"archive_last_base_timestamp_seconds", "", "archive_last_base_time", "When the latest base was taken, or 0."},

		{"replication_term", "", "rep_term", "Raft's term, which rises at each election."},
		{"replication_index", "", "rep_index", "The latest entry committed."},
		{"replication_lag_entries", "", "rep_lag", "Committed entries that this site lacks."},
		{"replication_max_lag_entries", "", "rep_max_lag", "The most that any site lacks."},
		{"replication_silence_seconds", "", "rep_silence_us", "How long this site has been without a leader."},
		{"replication_sites", "state", "member=rep_sites voter=rep_voters connected=rep_connected", "Sites of the group."},
		{"replication_differing_sites", "", "rep_differing", "Sites whose items differed from the group's when they were last compared."},
		{"replication_last_verify_timestamp_seconds", "", "rep_last_verify_time", "When the sites' items were last compared, or 0."},
	}
}

// Describe implements prometheus.Collector. It describes nothing, since which metrics there are depends on the subject.
func (*Server) Describe(chan<- *prometheus.Desc) {}

// Collect reads the statistics at each scrape, so they cost nothing between.
func (s *Server) Collect(out chan<- prometheus.Metric) {
	subject := s.subject.Load()
	if subject == nil {
		return
	}
	stats := maps.Collect(subject.Server.Stats(""))
	sum := func(names string) (total float64) {
		for name := range strings.SplitSeq(names, "+") {
			n, _ := strconv.ParseFloat(stats[name], 64) // 0 if the engine lacks it
			if strings.HasSuffix(name, "_us") {
				n /= 1e6
			}
			total += n
		}
		return total
	}
	emit := func(m metric, value float64, labels prometheus.Labels) {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(m.name, "_total") {
			kind = prometheus.CounterValue
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("cairn_"+m.name, m.help, nil, labels), kind, value)
	}
	archives, replicates := stats["archive_lag_us"] != "", stats["rep_role"] != ""
	if replicates {
		emit(metric{name: "replication_info", help: "This site's role, and its leader."}, 1, prometheus.Labels{"role": stats["rep_role"], "leader": stats["rep_leader"]})
	}
	for _, m := range exported() {
		if strings.HasPrefix(m.name, "archive_") && !archives || strings.HasPrefix(m.name, "replication_") && !replicates {
			continue
		}
		if m.label == "" {
			emit(m, sum(m.stats), nil)
			continue
		}
		for pair := range strings.FieldsSeq(m.stats) {
			value, names, _ := strings.Cut(pair, "=")
			emit(m, sum(names), prometheus.Labels{m.label: value})
		}
	}
	emit(metric{name: "hot_hit_ratio", help: "Share of lookups that the hot tier answered, since the start."},
		sum("hot_hits")/max(1, sum("hot_hits+hot_misses")), nil)
	emit(metric{name: "build_info", help: "The release."}, 1, prometheus.Labels{"version": stats["cairn_version"]})
}
