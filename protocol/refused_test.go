package protocol_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

// fullDisk refuses all but deletes, as a DB does whose eviction cannot keep up.
type fullDisk struct{ *store.DB }

func (d fullDisk) Write(c *store.Change, dst *store.Item) (store.Commit, error) {
	if c.Op != store.OpDelete {
		return 0, store.ErrNoSpace
	}
	return d.DB.Write(c, dst)
}

// The requests that remove the item are those that do so in memcached 1.6.45.
func TestRefusedSetRemovesTheOldItemOnlyFromACache(t *testing.T) {
	t.Parallel()
	const value = "12345"
	text := func(format string) func(*rig) {
		return func(r *rig) {
			c := r.dial()
			c.send(fmt.Sprintf(format+"\r\n%s\r\n", len(value), value))
			if strings.HasSuffix(format, "noreply") {
				c.do("mn\r\n", "MN\r\n")
			} else if reply := c.line(); !strings.HasPrefix(reply, "SERVER_ERROR") {
				r.t.Errorf("got %q", reply)
			}
		}
	}
	binary := func(p pkt) func(*rig) {
		return func(r *rig) {
			p.key, p.value = "k", value
			if got := r.dialBytewise().ask(p.binary()); len(got) != 1 || got[0].status == 0 {
				r.t.Errorf("got %v", got)
			}
		}
	}
	draft := func(network string, op byte) func(*rig) {
		return func(r *rig) {
			c := r.dialOn("draft " + network)
			c.send(pkt{op: op, key: "k", extras: u64(0), value: value}.draft())
			if head := c.read(16); head[3] == 0 {
				r.t.Errorf("got %x", head)
			}
		}
	}
	requests := []struct {
		name    string
		send    func(*rig)
		removes bool
	}{
		{"set", text("set k 0 0 %d"), true},
		{"set noreply", text("set k 0 0 %d noreply"), true},
		{"add", text("add k 0 0 %d"), false},
		{"replace", text("replace k 0 0 %d"), false},
		{"append", text("append k 0 0 %d"), false},
		{"cas", text("cas k 0 0 %d 1"), false},
		{"ms", text("ms k %d"), true},
		{"ms base64", text("ms aw== %d b q"), true},
		{"ms add", text("ms k %d ME"), true},
		{"ms append", text("ms k %d MA"), true},
		{"ms cas", text("ms k %d C999"), true},
		{"binary set", binary(pkt{op: 0x01, extras: u64(0)}), true},
		{"binary quiet set", binary(pkt{op: 0x11, extras: u64(0)}), true},
		{"binary set with a CAS value", binary(pkt{op: 0x01, extras: u64(0), cas: 999}), true},
		{"binary replace", binary(pkt{op: 0x03, extras: u64(0)}), false},
		{"binary append", binary(pkt{op: 0x0e}), false},
		{"draft set", draft("tcp4", 0x01), true},
		{"draft set over UDP", draft("udp", 0x01), true},
		{"draft replace", draft("tcp4", 0x03), false},
	}
	for cause, refuse := range map[string]func(*rig){
		"too large": func(r *rig) { r.config.MaxItemSize = len(value) - 1 },
		"no space":  func(r *rig) { r.wrap = func(db *store.DB) store.Engine { return fullDisk{db} } },
	} {
		for _, evict := range []bool{true, false} {
			r := newRig(t, refuse, func(r *rig) { r.options.MaxDisk, r.options.Evict = store.MinDisk, evict })
			c := r.dial()
			for _, request := range requests {
				r.put("k", "old")
				request.send(r)
				if removed := len(c.items("get k\r\n")) == 0; removed != (evict && request.removes) {
					t.Errorf("%s, %s, evict %t: removed is %t", request.name, cause, evict, removed)
				}
			}
			c.expectStats("", "delete_hits=0 delete_misses=0")
		}
	}
}
