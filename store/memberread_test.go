package store_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func TestConsistentReadShowsEveryAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	leader := newSite(t, nil, false)
	replica := newSite(t, leader, true)
	replica.Group.ConsistentReads = true
	replica.reopen()
	for i := range 100 {
		want := fmt.Sprint(i)
		leader.set("k", want)
		if i%2 == 0 {
			if got := replica.Read("k"); got != want {
				t.Fatalf("a get gave %s, want %s", got, want)
			}
			continue
		}
		snapshot, _, err := replica.Snapshot()
		must(t, err)
		var got string
		must(t, errors.Join(snapshot.Scan(store.Span{}, func(_ []byte, it *store.Item) bool { got = string(it.Value); return true }), snapshot.Close()))
		if got != want {
			t.Fatalf("a scan gave %s, want %s", got, want)
		}
	}
	must(t, leader.Close())
	if got := replica.Read("k"); !strings.Contains(got, store.ErrNoLeader.Error()) {
		t.Errorf("with no leader, a read gave %s", got)
	}
}

func TestRestartedSiteServesOnlyOnceItHasCaughtUp(t *testing.T) {
	t.Parallel()
	leader := newSite(t, nil, false)
	replica := newSite(t, leader, true)
	replica.set("k", "v")
	must(t, replica.Close())
	_, err := leader.Apply(store.Change{Op: store.OpDelete, Key: []byte("k")})
	must(t, errors.Join(err, leader.Close()))
	replica.Open()
	if got := replica.Read("k"); got[0] != '<' || got == storetest.Missing || replica.Ready() || replica.stat("rep_role") != "waiting" {
		t.Errorf("with no leader, a read gave %s, and the health is %v", got, replica.Health())
	}
	leader.Open()
	storetest.Await(t, "it serves", func() bool {
		got := replica.Read("k")
		if got == "v" {
			t.Fatal("it served a deleted key")
		}
		return got == storetest.Missing
	})
}

func TestLeaderHearsWhatIsReadAtAFollower(t *testing.T) {
	t.Parallel()
	leader := newSite(t, nil, false)
	replica := newSite(t, leader, true)
	for _, s := range []*site{leader, replica} {
		s.Options.MaxDisk, s.Options.Evict = store.MinDisk, true
		s.reopen()
	}
	replica.set("read", "1")
	replica.set("unread", "1234567890")
	storetest.Await(t, "the key has a second chance", func() bool {
		replica.Read("read")
		var spared []bool
		sweep := leader.Local().NewSweep()
		sweep.Evict = func(c store.Candidate) bool { spared = append(spared, c.ReadLately()); return false }
		_, err := sweep.Next()
		return err == nil && slices.Equal(spared, []bool{true, false})
	})
}
