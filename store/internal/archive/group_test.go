package archive_test

import (
	"errors"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

type site struct{ *storetest.Site }

func (s *site) set(key, value string) {
	s.T.Helper()
	_, err := s.Apply(store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value)})
	must(s.T, err)
}

// reopen restarts the site with the given archive.
func (s *site) reopen(archive store.ArchiveOptions) {
	s.T.Helper()
	must(s.T, s.Close())
	s.Options.Archive = archive
	s.Open()
	storetest.Await(s.T, "it is ready", s.Ready)
}

func TestNewLeaderArchivesWritesWithTheirOwnTimes(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	leader := &site{storetest.NewSite(t, vfs.Default, nil, false)}
	archiving := store.ArchiveOptions{To: a, Every: time.Hour}
	leader.reopen(archiving)
	storetest.Await(t, "there is a base", func() bool { return statOf(leader, "archive_last_base_time") != 0 })
	successor := &site{storetest.NewSite(t, vfs.Default, leader.Site, true)}
	successor.reopen(archiving)
	leader.set("k", "before")
	storetest.Await(t, "it has that", func() bool { return successor.Read("k") == "before" })
	must(t, successor.Close())
	leader.reopen(archiving) // which sends that, and begins an epoch that the successor hears of late
	leader.Millis.Add(1000)
	leader.set("k", "missed")
	at := time.UnixMilli(leader.Millis.Add(60_000) - 30_000)
	successor.Open()
	storetest.Await(t, "it takes over, as the only voter", func() bool {
		return leader.Promote(t.Context(), successor.Group.Address) == nil && leader.Demote(t.Context(), leader.Group.Address) == nil
	})
	storetest.Await(t, "it writes", func() bool {
		_, err := successor.Apply(store.Change{Op: store.OpSet, Key: []byte("k"), Value: []byte("after")})
		return err == nil
	})
	storetest.Await(t, "it has found the timeline", func() bool { return statOf(successor, "archive_last_base_time") != 0 })
	must(t, errors.Join(successor.Close(), leader.Close()))
	expectAt(t, a, backup.Moment{Time: at}, "missed")
}

func TestFollowersLagShowsALeaderThatDoesNotArchive(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	archiving := store.ArchiveOptions{To: a, Every: store.MinArchiveEvery}
	leader := &site{storetest.NewSite(t, vfs.Default, nil, false)}
	follower := &site{storetest.NewSite(t, vfs.Default, leader.Site, true)}
	follower.reopen(archiving)
	leader.set("k", "v")
	leader.Millis.Add(60_000)
	time.Sleep(300 * time.Millisecond) // in which the lag must not clear
	if lag := statOf(follower, "archive_lag_us"); lag != 60e6 {
		t.Errorf("the lag is %d µs", lag)
	}
	leader.reopen(archiving)
	storetest.Await(t, "the lag clears", func() bool { return statOf(follower, "archive_lag_us") == 0 })
	storetest.Await(t, "there is a base", func() bool { return statOf(leader, "archive_last_base_time") != 0 })
	expectAt(t, a, backup.Moment{}, "v")
}
