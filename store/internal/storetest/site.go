package storetest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

// Site is a Member in a real directory. A group's sites share a clock that moves only when told to.
type Site struct {
	*store.Member
	testhook.Parts
	T       testing.TB
	Dir     string
	Options store.Options
	Group   store.GroupOptions
	Millis  *atomic.Int64
}

// NewSite joins another site's group, or founds one if join is nil. It has a loopback host of
// its own, so its port stays free across restarts.
func NewSite(t testing.TB, fs vfs.FS, join *Site, replica bool) *Site {
	s := &Site{T: t, Dir: t.TempDir(), Millis: new(atomic.Int64), Group: store.GroupOptions{
		Address: fmt.Sprintf("127.%d.%d.%d:31202", 1+rand.N(254), rand.N(256), 1+rand.N(254)),
		Found:   join == nil, Replica: replica, Jobs: rangeops.Runner{}, LogSize: 16 << 10,
	}}
	s.Millis.Store(startMillis)
	if join != nil {
		s.Group.Join, s.Millis = join.Group.Address, join.Millis
	}
	s.Options = store.Options{Memory: store.MinMemory, SegmentSize: 8 << 10, Clock: func() time.Time { return time.UnixMilli(s.Millis.Load()) }}
	hooks := testhook.Of(&s.Options)
	hooks.FS, hooks.Parts = fs, &s.Parts
	s.Open()
	t.Cleanup(func() { _ = s.Close() }) // a test may have closed it
	return s
}

// Open opens the site with its present directory and options.
func (s *Site) Open() {
	var err error
	s.Group.Listener, err = net.Listen("tcp", s.Group.Address)
	must(s.T, err)
	s.Member, err = store.OpenMember(s.T.Context(), s.Dir, s.Options, s.Group)
	must(s.T, err)
}

// Apply makes a change, and waits for it.
func (s *Site) Apply(c store.Change) (it store.Item, err error) {
	commit, err := s.Write(&c, &it)
	return it, errors.Join(err, s.Wait(commit))
}

// Read is like a Rig's, but waits until what it shows is durable.
func (s *Site) Read(key string) string {
	var it store.Item
	commit, err := s.Get([]byte(key), &it)
	return describe(it, errors.Join(err, s.Wait(commit)))
}
