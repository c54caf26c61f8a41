package protocol_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

const wildcard = "*8bytes*"

func TestRangeLimitRefusesWhatHasNoMax(t *testing.T) {
	t.Parallel()
	c := newRig(t, func(r *rig) { r.config.RangeLimit, r.config.Wildcard = 10, wildcard }).dial()
	for _, request := range []string{
		"get a" + wildcard, "delete a" + wildcard, "rdrain a b", "rcount 1 1 0 a", "rrget 1 1 11 a", "rreset 1 1 0 a", "rtouch 1 1 0 0 a",
	} {
		if c.send(request + "\r\n"); !strings.HasPrefix(c.line(), "CLIENT_ERROR range limit exceeded") {
			t.Errorf("%s was not refused", request)
		}
	}
}

func TestWildcardKeyInBinary(t *testing.T) {
	t.Parallel()
	c := newRig(t, func(r *rig) {
		r.config.Wildcard, r.config.MaxItemSize, r.options.MaxDisk, r.options.Evict = wildcard, 1024, store.MinDisk, true
	}).dial()
	const all = "k" + wildcard
	c.exchange(pkt{op: 0x01, key: "k1", extras: u64(0), value: "1"}, pkt{cas: 1})
	c.exchange(pkt{op: 0x01, key: all, extras: u64(0), value: strings.Repeat("v", 2000)}, tooLarge) // which removes nothing
	c.exchange(pkt{op: 0x05, key: all, extras: counting(5, 0, 0)}, pkt{value: u64(1)})
	c.exchange(pkt{op: 0x1c, key: all, extras: u32(10)}, pkt{extras: u32(0)})
	c.exchange(pkt{op: 0x0c, key: all}, pkt{extras: u32(0), key: all, value: `[{"key":"k1","value":"6","flags":0,"cas":2,"expiry":1800000010}]`})
	c.exchange(pkt{op: 0x04, key: all}, pkt{})
	c.exchange(pkt{op: 0x04, key: all}, notFound)
}

func TestReadOnlyUserChangesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) {
		r.config.Wildcard, r.config.MaxItemSize, r.options.MaxDisk, r.options.Evict = wildcard, 1024, store.MinDisk, true
		r.config.Authenticate = func(_, password []byte) bool { return string(password) == "right" }
		r.config.ReadOnly = func(user []byte) bool { return string(user) == "viewer" }
	})
	writer, viewer, binary := r.dial(), r.dial(), r.dial()
	writer.do(setRequest("auth", "viewer wrong")+setRequest("auth", "writer right"), "CLIENT_ERROR authentication failure\r\nSTORED\r\n")
	writer.do(setRequest("k", "1")+"md k I\r\n", "STORED\r\nHD\r\n")
	viewer.do(setRequest("auth", "viewer right"), "STORED\r\n")
	for _, request := range []string{
		"set k 0 0 1\r\n2", "add n 0 0 1\r\n2", "append k 0 0 1\r\n2", "cas k 0 0 1 2\r\n2", "delete k", "incr k 1", "touch k -1", "gat -1 k",
		"ms k 1\r\n2", "md k", "ma k", "mg k T-1", "mg n N10", "rset 1 1 0 0 0 1 k\r\n2", "rincr 1 1 0 1 k", "rdelete 1 1 0 k", "rreset 1 1 0 k",
		"rtouch 1 1 0 -1 k", "rdrain k l", "delete k" + wildcard, "flush_all", "verbosity 2", "stats reset", "stats detail on", "stats detail o n",
		"db_compact", "db_checkpoint",
	} {
		viewer.do(request+"\r\n", "CLIENT_ERROR this user may only read\r\n")
	}
	viewer.do(setRequest("k", strings.Repeat("v", 2000)), "SERVER_ERROR object too large for cache\r\n") // for a writer it removes the item

	denied := pkt{status: 0x20, value: "this user may only read"}
	binary.send(pkt{op: 0x21, key: "PLAIN", value: "\x00viewer\x00right"}.binary())
	binary.packet()
	binary.exchange(pkt{op: 0x14, key: "k"}, denied)
	binary.exchange(pkt{op: 0x76, key: "k", value: "l"}, denied)
	binary.exchange(pkt{op: 0x10, key: "reset"}, denied)

	// It does not claim the stale item either.
	viewer.do("mg k v c\r\nrcount 1 1 0 !\r\n", "VA 1 c2 X\r\n1\r\nCOUNT 1 1 1 1\r\n")
	writer.do("mg k\r\n", "HD X W\r\n")
}

// releasedEngine has only the methods of release 0.1.0's interfaces.
type releasedEngine struct{ store.Ordered }

func (e releasedEngine) Snapshot() (store.Snapshot, store.Commit, error) {
	s, c, err := e.Ordered.Snapshot()
	return struct{ store.Snapshot }{s}, c, err
}

func (e releasedEngine) Step(fn func(store.Step) error) (store.Commit, error) {
	return e.Ordered.Step(func(s store.Step) error { return fn(struct{ store.Step }{s}) })
}

func TestEngineOfTheReleaseServesWhatItCan(t *testing.T) {
	t.Parallel()
	c := newRig(t, func(r *rig) { r.wrap = func(db *store.DB) store.Engine { return releasedEngine{db} } }).dial()
	unsupported := fmt.Sprintf("SERVER_ERROR %v\r\n", store.ErrNotSupported)
	c.do(setRequest("a", "7")+"rdrain a b\r\nrcount 1 1 0 a\r\n", "STORED\r\nDRAINED 1 0\r\nCOUNT 2 2 2 7\r\n")
	c.do("rreset 1 1 0 b\r\n", "VALUE b 0 1 4\r\n7\r\nEND\r\n")
	c.do("rrget 1 1 0 a\r\nrtouch 1 1 0 -1 a\r\nmg a\r\n", unsupported+unsupported+"HD\r\n")
}
