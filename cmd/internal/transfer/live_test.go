package transfer

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

// mockMemcachedb answers as memcachedb does: with signed flags, and at most 100 items.
func mockMemcachedb(t *testing.T, kind string, all items) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	go func() {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			reply, words := "ERROR\r\n", strings.Split(lines.Text(), " ")
			if lines.Text() == "stats bdb" {
				reply = "STAT db_type " + kind + "\r\nEND\r\n"
			} else if len(words) == 6 && words[0] == "rget" && words[5] == "100" {
				page := slices.DeleteFunc(slices.Clone(all), func(c store.Change) bool {
					return string(c.Key) < words[1] || string(c.Key) == words[1] && words[3] == "1" || string(c.Key) > words[2]
				})
				reply = ""
				for _, c := range page[:min(100, len(page))] {
					reply += fmt.Sprintf("VALUE %s %d %d\r\n%s\r\n", c.Key, int32(c.Flags), len(c.Value), c.Value)
				}
				reply += "END\r\n"
			}
			_, _ = io.WriteString(conn, reply) // the importer reports a failure
		}
	}()
	return l.Addr().String()
}

func TestLiveMemcachedbIsReadInPages(t *testing.T) {
	all := items{{Key: []byte{1}, Value: []byte("END\r\n"), Flags: 1<<32 - 1}}
	for i := range 298 {
		all = append(all, store.Change{Key: fmt.Appendf(nil, "k%03d", i)})
	}
	all = append(all, store.Change{Key: []byte(strings.Repeat("\xff", 250))})
	source, err := FromServer(t.Context(), mockMemcachedb(t, "btree", all), client.Options{})
	must(t, err)
	if got, err := collect(source); err != nil || got.String() != all.String() {
		t.Errorf("got %d items and %v", len(got), err)
	}
	if _, err := FromServer(t.Context(), mockMemcachedb(t, "hash", all), client.Options{}); err == nil || !strings.Contains(err.Error(), "cannot list") {
		t.Errorf("a hash database gave %v", err)
	}
}

func TestListingOfLaterMemcacheds(t *testing.T) {
	address := scripted(t, map[string][]string{
		"lru_crawler metadump hash": {"OK\r\nERROR locked try again later", "OK\r\nkey=a%25 exp=2000000000 la=1 flags=7 \nEND"},
		"gets a%":                   {"VALUE a% 7 1 9\r\nx\r\nEND"},
	})
	source, err := FromServer(t.Context(), address, client.Options{})
	must(t, err)
	if got, err := collect(source); err != nil || got.String() != "\"a%\" 7 2000000000000 \"x\"\n" {
		t.Errorf("got %v: %v", got, err)
	}
}
