package protocol_test

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
)

func TestEveryStandardStatisticIsPresent(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.put("k", "v")
	c := r.dial()
	for _, test := range []struct{ group, prefix, names string }{
		{"", "", `pid uptime time version pointer_size rusage_user rusage_system curr_items total_items bytes
			curr_connections total_connections connection_structures reserved_fds cmd_get cmd_set cmd_flush cmd_touch
			get_hits get_misses delete_misses delete_hits incr_misses incr_hits decr_misses decr_hits cas_misses
			cas_hits cas_badval touch_hits touch_misses auth_cmds auth_errors evictions reclaimed bytes_read
			bytes_written limit_maxbytes threads conn_yields hash_power_level hash_bytes hash_is_expanding
			expired_unfetched evicted_unfetched slab_reassign_running slabs_moved get_expired get_flushed
			store_no_memory evicted_active lru_crawler_running lru_crawler_starts crawler_items_checked`},
		{"settings", "", `maxbytes maxconns tcpport udpport inter verbosity oldest evictions domain_socket umask
			growth_factor chunk_size num_threads stat_key_prefix detail_enabled reqs_per_event cas_enabled tcp_backlog
			auth_enabled_sasl item_size_max maxconns_fast hashpower_init slab_reassign slab_automove`},
		{"items", "items:1:", `number age evicted evicted_nonzero evicted_time outofmemory tailrepairs reclaimed
			expired_unfetched evicted_unfetched mem_requested`},
		{"slabs", "1:", `chunk_size chunks_per_page total_pages total_chunks get_hits cmd_set delete_hits incr_hits
			decr_hits cas_hits cas_badval touch_hits used_chunks free_chunks free_chunks_end`},
		{"slabs", "", "active_slabs total_malloced"},
	} {
		c.awaitCount()
		stats := c.stats(test.group)
		for name := range strings.FieldsSeq(test.names) {
			if stats[test.prefix+name] == "" {
				t.Errorf("stats %s lacks %s", test.group, test.prefix+name)
			}
		}
	}
}

func TestStatisticsCountWhatHappened(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.config.Version, r.config.MaxItemSize = "9.9", 4 })
	c := r.dial()
	c.awaitCount()
	if stats := c.stats("items"); len(stats) != 0 {
		t.Errorf("an empty store has the item statistics %v", stats)
	}
	c.do("stats reset\r\n", "RESET\r\n")
	requests := strings.Join([]string{
		"set n 0 0 1 noreply", "1", "set t 0 0 1 noreply", "x", "add t 0 0 1 noreply", "y", "set t 0 0 5 noreply", "large",
		"cas t 0 0 1 2 noreply", "z", "cas t 0 0 1 2 noreply", "z", "cas no 0 0 1 2 noreply", "z",
		"incr n 1 noreply", "incr no 1 noreply", "decr no 1 noreply", "touch n 0 noreply", "touch no 0 noreply",
		"delete no noreply", "flush_all 100 noreply", "get no n no", "",
	}, "\r\n")
	c.items(requests)
	c.expectStats("", fmt.Sprintf("bytes_read=%d bytes_written=%d",
		len(requests+"stats \r\n"), len("RESET\r\n"+valueReply("n", "2")+"END\r\n")))
	c.items("rincr 1 1 0 1 a\r\n")
	c.items("rget 1 1 0 a\r\n")
	r.advance(42 * time.Second)
	c.awaitCount()
	c.expectStats("", fmt.Sprintf("pid=%d time=%d ", os.Getpid(), epoch+42)+`uptime=42 version=1.6.18 cairn_version=9.9
		engine=pebble cmd_set=6 total_items=3 store_too_large=1 cas_hits=1 cas_badval=1 cas_misses=1
		incr_hits=1 incr_misses=1 decr_hits=0 decr_misses=1 cmd_touch=2 touch_hits=1 touch_misses=1
		delete_hits=0 delete_misses=1 cmd_flush=1 cmd_get=3 get_hits=1 get_misses=2
		cmd_range_change=1 range_changed=1 range_skipped=1 cmd_range_get=1 range_read=2
		curr_items=2 bytes=4 curr_connections=1 limit_maxbytes=33554432`)
	c.expectStats("items", "items:1:number=2 items:1:age=42 items:1:mem_requested=4 items:1:number_cold=2 items:1:hits_to_cold=1")
	c.expectStats("slabs", "1:used_chunks=2 1:mem_requested= 1:get_hits=1 active_slabs=1")

	c.do("stats reset\r\n", "RESET\r\n")
	c.expectStats("", "cmd_set=0 get_hits=0 range_skipped=0 hot_hits=0 curr_items=2")
}

func TestMemoryLimitStaysAndTheLogSaysSo(t *testing.T) {
	t.Parallel()
	var logs strings.Builder
	r := newRig(t, func(r *rig) { r.config.Logger = hclog.New(&hclog.LoggerOptions{Output: &logs}) })
	c := r.dial()
	c.do("cache_memlimit 64\r\n", "OK\r\n")
	c.expectStats("", "limit_maxbytes=33554432")
	r.restart() // the old server has then finished logging
	if text := logs.String(); !strings.Contains(text, "cache_memlimit changed nothing") || !strings.Contains(text, "asked_bytes=67108864 budget_bytes=33554432") {
		t.Errorf("the log is %q", text)
	}
}

func TestSettingsAndConnsDescribeTheSockets(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c := r.dial()
	c.do("verbosity 2\r\n", "OK\r\n")
	r.dialOn("udp").do("get k\r\n", "END\r\n")
	r.dialOn("unix").do("get k\r\n", "END\r\n")
	must(t, os.Chmod(r.address("unix"), 0o750))
	port := func(network string) string {
		_, port, err := net.SplitHostPort(r.address(network))
		must(t, err)
		return port
	}
	socket := strings.ReplaceAll(r.address("unix"), " ", "%20")
	c.expectStats("settings", fmt.Sprintf("tcpport=%s udpport=%s domain_socket=%s", port("tcp4"), port("udp"), socket)+
		" inter=127.0.0.1 umask=750 verbosity=2 item_size_max=1048576 maxconns=4096 sync=on")
	c.expectStats("conns", fmt.Sprintf(`1:addr=tcp:%[1]s 1:state=conn_listening
		2:addr=tcp:%[2]s 2:listen_addr=tcp:%[1]s 2:state=conn_parse_cmd 3:addr=udp:%[3]s 5:addr=unix:%[4]s`,
		r.address("tcp4"), c.LocalAddr(), r.address("udp"), socket))
}
