package load

import (
	"bufio"
	"errors"
	"strconv"
	"strings"
	"testing"
)

func TestLookAsideAccounting(t *testing.T) {
	tcp, _ := serve(t)
	s := Spec{Address: tcp, Dialect: "text", Work: LookAside, Conns: 3, InFlight: 1, Batch: 1, Keys: 100, KeySize: 20, ValueSize: 980}
	must(t, FillCache(t.Context(), tcp, s, 90, 30))
	for _, want := range []Counts{{Items: 100, LookUps: 100, Hits: 30, Stored: 70_000}, {Items: 100, LookUps: 100, Hits: 100}} {
		r, err := Run(t.Context(), s)
		if must(t, err); r.Counts != want || r.Latency.total != 2*want.LookUps-want.Hits || r.Latency.Max() <= 0 {
			t.Errorf("counted %+v in %d requests, want %+v", r.Counts, r.Latency.total, want)
		}
	}
	for _, wrong := range []string{"0 0 980\r\n" + strings.Repeat("v", 980), "0 0 1\r\nv"} {
		_, err := Command(tcp, "set key:000000050xxxxxxx "+wrong)
		must(t, err)
		if _, err := Run(t.Context(), s); err == nil || !strings.Contains(err.Error(), "want") {
			t.Errorf("a wrong value gave %v", err)
		}
	}
}

func TestCommandsAgreeWithTheServersCounts(t *testing.T) {
	tcp, _ := serve(t)
	mix, err := ParseMix("get=1,set=1,add=1,cas=1,incr=1")
	must(t, err)
	r, err := Run(t.Context(), Spec{
		Address: tcp, Dialect: "text", Work: Commands, Mix: mix, Conns: 3, InFlight: 1, Batch: 1,
		Keys: 200, ValueSize: 50, Zipf: 0.3, Expiry: 1000, Draws: 1000,
	})
	must(t, err)
	stats := Stats(tcp)
	if r.Items != 1000 || stats["get_hits"] != strconv.FormatUint(r.Hits, 10) || stats["get_misses"] != strconv.FormatUint(r.LookUps-r.Hits, 10) ||
		stats["cas_hits"] == "0" || stats["incr_hits"] == "0" {
		t.Errorf("counted %+v, and the server %v", r.Counts, stats)
	}
}

func TestOnlyLackOfRoomIsARefusal(t *testing.T) {
	for reply, want := range map[string]bool{"SERVER_ERROR out of memory storing object": true, "SERVER_ERROR storage failed": false, "NOT_STORED": false} {
		r := replies{in: bufio.NewReader(strings.NewReader(reply + "\r\n"))}
		if stored, err := r.expectStored(); stored || err == nil || errors.Is(err, errNoRoom) != want {
			t.Errorf("%q gave %t and %v", reply, stored, err)
		}
	}
}

func TestWrittenLeavesOutCancelledWrites(t *testing.T) {
	if n, known := parseWritten("wchar: 9\nread_bytes: 1\nwrite_bytes: 8192\ncancelled_write_bytes: 4096\n"); n != 4096 || !known {
		t.Errorf("got %d and %t", n, known)
	}
	if _, known := parseWritten(""); known {
		t.Error("no counters passed for none written")
	}
}
