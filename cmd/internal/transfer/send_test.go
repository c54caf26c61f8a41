package transfer

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

const (
	hangUp = "hang up"
	behind = "SERVER_ERROR this site is behind its leader, and serves nothing until it has caught up"
)

// scripted starts a server that gives each line its replies in turn, and then the last for
// ever. Other lines get ERROR, but "v" is a value.
func scripted(t *testing.T, script map[string][]string) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	var mu sync.Mutex
	next := func(line string) string {
		mu.Lock()
		defer mu.Unlock()
		replies := script[line]
		if len(replies) > 1 {
			script[line] = replies[1:]
		}
		return append(slices.Clone(replies), "ERROR")[0]
	}
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go func() {
				defer func() { _ = c.Close() }()
				for lines := bufio.NewScanner(c); lines.Scan(); {
					if lines.Text() == "v" {
						continue
					}
					reply := next(lines.Text())
					if reply == hangUp {
						return
					}
					_, _ = io.WriteString(c, reply+"\r\n")
				}
			}()
		}
	}()
	return l.Addr().String()
}

func TestSendAccountsForEveryItem(t *testing.T) {
	noLeader, unconfirmed := "SERVER_ERROR "+store.ErrNoLeader.Error(), "SERVER_ERROR "+store.ErrUnconfirmed.Error()
	one := Totals{Items: 1, Bytes: 2}
	for _, c := range []struct {
		replies []string
		want    Tally
		failure string
	}{
		{[]string{noLeader, unconfirmed, hangUp, "STORED"}, Tally{Totals: one}, ""},
		{[]string{noLeader, "NOT_STORED"}, Tally{Kept: 1}, ""},
		{[]string{behind, "NOT_STORED"}, Tally{Kept: 1}, ""},
		{[]string{"SERVER_ERROR this site is not in touch with a leader's latest writes", "NOT_STORED"}, Tally{Kept: 1}, ""},
		{[]string{unconfirmed, "NOT_STORED"}, Tally{Uncertain: 1}, ""},
		{[]string{cutOffByProxy, "STORED"}, Tally{Totals: one}, ""},
		{[]string{cutOffByProxy}, Tally{Refused: 1}, ""},
		{[]string{noLeader}, Tally{}, "gave up"},
		{[]string{hangUp}, Tally{Uncertain: 1}, "gave up"},
		{[]string{"SERVER_ERROR out of disk space", "STORED"}, Tally{}, "out of disk space"},
		{[]string{"CLIENT_ERROR no"}, Tally{}, `"CLIENT_ERROR no" for the key "k"`},
	} {
		t.Run(strings.Join(c.replies, ","), func(t *testing.T) {
			t.Parallel()
			target, err := Connect(t.Context(), []string{scripted(t, map[string][]string{"add k 0 0 1": c.replies})}, client.Options{})
			must(t, err)
			if c.failure == "gave up" {
				target.retryTimeout = time.Millisecond
			}
			source := FromView(items{{Key: []byte("gone"), Expiry: store.Second}, {Key: []byte("k"), Value: []byte("v")}})
			i := Import{To: target, KeepExisting: true, Report: func(int64) {}, Refused: func([]byte, string) {}}
			got, err := i.Send(t.Context(), source)
			if c.want.Expired = 1; got != c.want || (err == nil) != (c.failure == "") || !strings.Contains(fmt.Sprint(err), c.failure) {
				t.Errorf("got %+v and %v, want %+v and %q", got, err, c.want, c.failure)
			}
		})
	}
}

func keepExisting(t *testing.T, source *Source, addresses ...string) Tally {
	t.Helper()
	target, err := Connect(t.Context(), addresses, client.Options{})
	must(t, err)
	i := Import{To: target, KeepExisting: true, Report: func(int64) {}, Refused: func([]byte, string) {}}
	tally, err := i.Send(t.Context(), source)
	must(t, err)
	return tally
}

func TestSendLeavesASiteThatIsBehind(t *testing.T) {
	site := func(reply string) string {
		return scripted(t, map[string][]string{"stats settings": {"STAT range_limit 0\r\nSTAT store_id s\r\nEND"}, "add k 0 0 1": {reply}})
	}
	got := keepExisting(t, FromView(items{{Key: []byte("k"), Value: []byte("v")}}), site(behind), site("STORED"))
	if got != (Tally{Totals: Totals{Items: 1, Bytes: 2}}) {
		t.Errorf("got %+v", got)
	}
}

// The script answers ERROR to any ms, which would fail the import.
func TestNoMetaSetEndangersMemcachedsItem(t *testing.T) {
	memcached := scripted(t, map[string][]string{"stats settings": {"STAT item_size_max 1024\r\nEND"}, "mg IA== b": {"EN"}, "mg YSBi b": {"HD"}})
	got := keepExisting(t, FromView(items{{Key: []byte("a b"), Value: []byte("v")}, {Key: []byte("c d"), Value: make([]byte, 1000)}}), memcached)
	if got != (Tally{Kept: 1, Refused: 1}) {
		t.Errorf("got %+v", got)
	}
}
