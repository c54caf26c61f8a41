package protocol_test

import (
	"strings"
	"sync"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

// meddler calls a function before each write, with a copy of the change.
type meddler struct {
	*store.DB
	before func(*store.DB, *store.Change)
}

func (m meddler) Write(c *store.Change, dst *store.Item) (store.Commit, error) {
	own := *c
	m.before(m.DB, &own)
	return m.DB.Write(&own, dst)
}

func newMeddledRig(t *testing.T, before func(*store.DB, *store.Change)) *rig {
	return newRig(t, func(r *rig) { r.wrap = func(db *store.DB) store.Engine { return meddler{db, before} } })
}

func TestFetchNoticesANewValueWithTheSameChosenCAS(t *testing.T) {
	t.Parallel()
	var once sync.Once
	c := newMeddledRig(t, func(db *store.DB, c *store.Change) {
		if c.Op == store.OpAmend {
			once.Do(func() {
				if _, err := db.Write(&store.Change{Op: store.OpSet, Key: c.Key, Value: []byte("new"), Flags: 2, NewCAS: 5}, new(store.Item)); err != nil {
					t.Error(err)
				}
			})
		}
	}).dial()
	c.do("ms k 3 F1\r\nold\r\nmd k I E5\r\n", "HD\r\nHD\r\n")
	c.do("mg k f c v\r\n", "VA 3 f2 c5\r\nnew\r\n")
}

func TestEngineThatIgnoresAChosenCASGivesNoSuccess(t *testing.T) {
	t.Parallel()
	c := newMeddledRig(t, func(_ *store.DB, c *store.Change) { c.NewCAS = 0 }).dial()
	for _, request := range []string{"ms k 1 E99 q\r\n1", "ma k E99", "md k I E99", "mg new N0 E99"} {
		c.send(request + "\r\n")
		if reply := c.line(); !strings.HasPrefix(reply, "SERVER_ERROR") || !strings.Contains(reply, "flag E") {
			t.Errorf("%q was answered with %q", request, reply)
		}
	}
}
