package consensus

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// snapshots is Raft's snapshot store. The Machine keeps its own state on disk, so a
// snapshot is only a note that the state is durable up to an index.
//
// A site that needs one is sent a checkpoint made for it (transport.InstallSnapshot).
// That may be ahead of the note, which is harmless: it holds only committed entries,
// and the Machine passes over those that it has.
type snapshots struct{ *Group }

func (s snapshots) List() ([]*raft.SnapshotMeta, error) {
	if meta := s.logs.snapshot(); meta != nil {
		return []*raft.SnapshotMeta{meta}, nil
	}
	return nil, nil
}

func (s snapshots) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	return s.logs.snapshot(), http.NoBody, nil
}

func (s snapshots) Create(v raft.SnapshotVersion, index, term uint64, c raft.Configuration, configIndex uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	return &sink{group: s.Group, meta: raft.SnapshotMeta{
		Version: v, ID: fmt.Sprint(term, "-", index), Index: index, Term: term, Configuration: c, ConfigurationIndex: configIndex,
	}}, nil
}

// passOverSettled has a follower accept a request that goes on from within its
// snapshot. Such entries are committed, so they match the leader's. Raft would look for
// them in the log, refuse, and be sent the same snapshot for ever.
func passOverSettled(r *raft.AppendEntriesRequest, settled uint64) {
	// Whatever the follower has beyond the request may be a deposed leader's.
	r.LeaderCommitIndex = min(r.LeaderCommitIndex, r.PrevLogEntry+uint64(len(r.Entries)))
	if r.PrevLogEntry <= settled {
		r.Entries = slices.DeleteFunc(r.Entries, func(e *raft.Log) bool { return e.Index <= settled })
		r.PrevLogEntry, r.PrevLogTerm = 0, 0
	}
}

// sink is a snapshot being made. One that is written to comes from the leader.
type sink struct {
	group    *Group
	meta     raft.SnapshotMeta
	pipe     *io.PipeWriter
	unpacked chan error
}

func (s *sink) ID() string  { return s.meta.ID }
func (s *sink) dir() string { return filepath.Join(s.group.config.DataDir, disk.IncomingDir) }

func (s *sink) Write(p []byte) (int, error) {
	if s.pipe == nil {
		s.group.config.Logger.Info("receiving the leader's data")
		s.group.receiving.Store(true)
		var r *io.PipeReader
		r, s.pipe = io.Pipe()
		s.unpacked = make(chan error, 1)
		go func() {
			err := unpack(r, s.dir())
			r.CloseWithError(err)
			s.unpacked <- err
		}()
	}
	return s.pipe.Write(p)
}

func (s *sink) finish() error {
	s.group.receiving.Store(false)
	return errors.Join(s.pipe.Close(), <-s.unpacked)
}

func (s *sink) Cancel() error {
	if s.pipe == nil {
		return nil
	}
	s.group.config.Logger.Warn("did not receive all of the leader's data", "error", s.finish())
	return os.RemoveAll(s.dir())
}

// Close writes the note last, so that no crash leaves it ahead of the state.
func (s *sink) Close() (err error) {
	m := s.group.machine
	if s.pipe != nil {
		if err = s.finish(); err == nil {
			err = m.exclusively(func() error { return m.Install(s.dir()) })
		}
		if err = errors.Join(err, os.RemoveAll(s.dir())); err != nil {
			return err
		}
	}
	return m.exclusively(func() error {
		if s.group.logs.settled.Load() > s.meta.Index {
			if s.pipe != nil { // or Raft would go back to it
				return errors.New("this site has a later snapshot")
			}
			return nil
		}
		if err := m.Sync(s.meta.Index); err != nil {
			return err
		}
		return s.group.logs.setSnapshot(s.meta, s.pipe != nil)
	})
}
