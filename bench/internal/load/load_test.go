package load

import (
	"context"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serve returns a TCP and a UDP address.
func serve(t *testing.T) (tcp, udp string) {
	db, err := store.Open(t.TempDir(), store.Options{Memory: store.MinMemory, NoSync: true})
	must(t, err)
	server, err := protocol.NewServer(db, protocol.Config{})
	must(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	pc, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	go func() { _ = server.Serve(l) }() // both end at Shutdown
	go func() { _ = server.ServePacket(pc) }()
	t.Cleanup(func() {
		must(t, server.Shutdown(context.Background()))
		must(t, db.Close())
	})
	return l.Addr().String(), pc.LocalAddr().String()
}

func TestEveryReplyIsChecked(t *testing.T) {
	tcp, _ := serve(t)
	for _, s := range []Spec{
		{Dialect: "text", Work: Get, Batch: 7}, {Dialect: "text", Work: RangeGet, Batch: 10},
		{Dialect: "meta", Work: Get, Batch: 1}, {Dialect: "binary", Work: Get, Batch: 1},
	} {
		s.Address, s.Conns, s.InFlight, s.Keys, s.ValueSize = tcp, 3, 4, 100, 5
		fill := s
		fill.Work, fill.Batch = Set, 1
		_, err := Run(t.Context(), fill)
		must(t, err)
		if r, err := Run(t.Context(), s); err != nil || s.Work == Get && r.Items != 100 {
			t.Fatalf("%+v gave %v and %v", s, r, err)
		}
		for _, damage := range []string{"set key:000000050 0 0 5\r\nwrong", "delete key:000000050"} {
			_, err := Command(tcp, damage)
			must(t, err)
			if _, err := Run(t.Context(), s); err == nil || !strings.Contains(err.Error(), "want") {
				t.Errorf("after %q, %+v gave %v", damage, s, err)
			}
		}
	}
}

func TestMissesAreChecked(t *testing.T) {
	tcp, _ := serve(t)
	s := Spec{Address: tcp, Dialect: "text", Work: Miss, Conns: 1, InFlight: 4, Batch: 1, Keys: 10}
	_, err := Run(t.Context(), s)
	must(t, err)
	_, err = Command(tcp, "set key:000000005-absent 0 0 1\r\nv")
	must(t, err)
	if _, err := Run(t.Context(), s); err == nil {
		t.Error("a hit passed for a miss")
	}
}

func TestFixedRateAndUDP(t *testing.T) {
	tcp, udp := serve(t)
	must(t, Fill(t.Context(), tcp, Spec{Keys: 100, ValueSize: 2000}))
	s := Spec{Address: udp, Dialect: "udp", Work: Mixed, Conns: 2, InFlight: 1, Batch: 1, Keys: 100, ValueSize: 2000, Zipf: 1.2}
	s.Duration, s.Rate = 100*time.Millisecond, 200
	r, err := run(t.Context(), s, tcp)
	if must(t, err); r.Items == 0 || float64(r.Items) > 2+s.Rate*r.Elapsed.Seconds() {
		t.Errorf("made %d requests in %v", r.Items, r.Elapsed)
	}
}

func TestHistogram(t *testing.T) {
	var h Histogram
	for i := range 100_000 {
		h.Add(time.Duration(i+1) * time.Microsecond)
	}
	h.Add(100 * time.Hour)
	for q, want := range map[float64]time.Duration{0.0001: 11 * time.Microsecond, 0.5: 50 * time.Millisecond, 0.999: 99900 * time.Microsecond} {
		if got := h.Quantile(q); got < want || got > want*104/100 {
			t.Errorf("quantile %v is %v, want %v", q, got, want)
		}
	}
}
