package protocol_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// newFollowerRig serves the replica of a group with one voter, which has no elections.
func newFollowerRig(t *testing.T, like *rig) *rig {
	r := &rig{t: t, addresses: map[string]string{}}
	var member *store.Member
	for join := ""; r.server == nil; {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		member, err = store.OpenMember(t.Context(), r.tempDir(), like.options, store.GroupOptions{
			Address: l.Addr().String(), Listener: l, Found: join == "", Join: join, Replica: join != "", ConsistentReads: true, Jobs: rangeops.Runner{},
		})
		must(t, err)
		site := member
		t.Cleanup(func() { must(t, site.Close()) })
		if join != "" {
			r.server, err = protocol.NewServer(member, like.config)
			must(t, err)
		}
		join = l.Addr().String()
	}
	t.Cleanup(func() {
		must(t, r.server.Shutdown(context.Background()))
		r.serving.Wait()
	})
	return r
}

func textRequest(random *rand.Rand, key, value string) string {
	quiet := []string{"", "", " noreply"}[random.IntN(3)]
	block := fmt.Sprintf("%s 5 0 %d%s\r\n%s\r\n", key, len(value), quiet, value)
	requests := []string{
		"set " + block, "set " + block, "set " + block, "add " + block, "replace " + block, "append " + block,
		"delete " + key + quiet + "\r\n", "incr " + key + " 3" + quiet + "\r\n", "decr " + key + " x\r\n", "gets " + key + "\r\n",
		fmt.Sprintf("ms %s %d c s k O%d\r\n%s\r\n", key, len(value), random.IntN(100), value), "ms " + key + " 1 q ME\r\n1\r\n", "ms " + key + " 1 E77 c\r\n1\r\n",
		"mn\r\n", "bogus\r\n", "rget 1 1 0 k\r\n", "rincr 1 1 1 1 k\r\n",
		"rrget 1 1 2 k\r\n", "rcount 1 1 0 k\r\n", "rreset 1 1 1 k\r\n", "rtouch 1 1 0 500 k\r\n", "rdrain k1 k2\r\n", "incr k" + wildcard + " 1\r\n",
		"stats sizes_unknown\r\n", "flush_all noreply\r\n",
	}
	return requests[random.IntN(len(requests))]
}

func binaryRequest(random *rand.Rand, key, value string) string {
	requests := []pkt{
		{op: 0x01, key: key, extras: u64(0), value: value}, {op: 0x11, key: key, extras: u64(0), value: value},
		{op: 0x02, key: key, extras: u64(0), value: value}, {op: 0x13, key: key, extras: u64(0), value: value},
		{op: 0x05, key: key, extras: counting(1, 40, 0)}, {op: 0x04, key: key}, {op: 0x14, key: key},
		{op: 0x0c, key: key}, {op: 0x0a}, {op: 0x0b}, {op: 0x7f}, {op: 0x01, key: key},
	}
	return requests[random.IntN(len(requests))].binary()
}

// A follower sends writes that arrive together to the leader together.
func TestPipelineAtAFollowerIsAnsweredAsByASingleServer(t *testing.T) {
	t.Parallel()
	single := newRig(t, func(r *rig) { r.config.MaxItemSize, r.config.Wildcard = 50<<10, wildcard })
	follower := newFollowerRig(t, single)
	random := rand.New(rand.NewPCG(*tortureSeed, 0))
	for _, request := range []func(*rand.Rand, string, string) string{textRequest, binaryRequest} {
		var script strings.Builder
		for range 600 {
			value := fmt.Sprint(random.IntN(1000))
			if random.IntN(20) == 0 {
				value = strings.Repeat("v", random.IntN(60<<10))
			}
			script.WriteString(request(random, fmt.Sprint("k", random.IntN(4)), value))
		}
		var replies [2][]byte
		for i, r := range []*rig{single, follower} {
			c := r.dial()
			go func() {
				_, _ = io.WriteString(c.Conn, script.String()) // a failure cuts the replies short
				_ = c.Conn.(*net.TCPConn).CloseWrite()
			}()
			var err error
			replies[i], err = io.ReadAll(c.Conn)
			must(t, err)
		}
		want, got := replies[0], replies[1]
		for at := range max(len(want), len(got)) {
			if at == min(len(want), len(got)) || want[at] != got[at] {
				t.Fatalf("the follower answers %.200q, want %.200q", got[max(0, at-50):], want[max(0, at-50):])
			}
		}
		if len(want) < 2000 {
			t.Errorf("the replies are only %q", want)
		}
	}
}
