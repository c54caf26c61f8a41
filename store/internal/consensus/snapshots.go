package consensus

import (
	"archive/tar"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"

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
			err := extractTar(r, s.dir())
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
	err := s.finish()
	s.group.config.Logger.Warn("did not receive all of the leader's data", "error", err)
	return os.RemoveAll(s.dir())
}

// Close writes the note last, so that no crash leaves it ahead of the state.
func (s *sink) Close() error {
	m, logs, received := s.group.machine, s.group.logs, s.pipe != nil
	if received {
		err := s.finish()
		if err == nil {
			err = m.exclusively(func() error { return m.Install(s.dir()) })
		}
		if err := errors.Join(err, os.RemoveAll(s.dir())); err != nil {
			return err
		}
	}
	return m.exclusively(func() error {
		switch outdated := logs.snapshotIndex() > s.meta.Index; {
		case outdated && received: // Raft would go back to it
			return errors.New("this site has a later snapshot")
		case outdated:
			return nil
		}
		if err := m.Sync(s.meta.Index); err != nil {
			return err
		}
		return logs.setSnapshot(s.meta, received)
	})
}

// InstallSnapshot streams a checkpoint in place of the snapshot's empty content.
func (t *transport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader) (err error) {
	if !t.awaitReturn(id, args.Term, t.group.now()-t.group.config.ElectionTimeout/2) {
		return errAway
	}
	// The site may have been upgraded since it was last dialled.
	theirs, err := t.group.greetOnce(t.ctx, target)
	if err != nil {
		return err
	}
	format := min(cmp.Or(theirs.DataFormat, 1), t.group.config.DataFormat)
	dir, remove, err := t.group.machine.Checkpoint(t.ctx, format)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, remove()) }()
	files, size, err := listTar(dir)
	if err != nil {
		return err
	}
	t.group.config.Logger.Info("sending the data to a site that needs all of it", "site", hostPort(target), "bytes", size, "format", format)
	r, w := io.Pipe()
	defer r.CloseWithError(io.ErrClosedPipe)
	go func() { w.CloseWithError(writeTar(w, dir, files)) }()
	args.Size = size
	if err = t.NetworkTransport.InstallSnapshot(id, target, args, resp, r); err == nil && resp.Success {
		t.note(id, follower{term: args.Term, last: entryID{args.LastLogTerm, args.LastLogIndex}, commit: args.LastLogIndex})
	}
	return err
}

// A checkpoint travels as a tar of its files. Raft must be told the size first.
const tarBlock = 512

// listTar returns the headers of a directory's files, and the size of their tar.
func listTar(dir string) (files []*tar.Header, size int64, err error) {
	size = 2 * tarBlock // which end a tar
	err = fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			files = append(files, &tar.Header{Name: name, Size: info.Size(), Format: tar.FormatGNU})
			size += tarBlock + (info.Size()+tarBlock-1)/tarBlock*tarBlock
		}
		return err
	})
	return files, size, err
}

func writeTar(w io.Writer, dir string, files []*tar.Header) error {
	stream := tar.NewWriter(w)
	for _, header := range files {
		f, err := os.Open(filepath.Join(dir, header.Name))
		if err != nil {
			return err
		}
		if err = stream.WriteHeader(header); err == nil {
			_, err = io.Copy(stream, f)
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	return stream.Close()
}

func extractTar(r io.Reader, dir string) error {
	for stream := tar.NewReader(r); ; {
		header, err := stream.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if !filepath.IsLocal(header.Name) {
			return fmt.Errorf("the checkpoint names the file %q, which is outside it", header.Name)
		}
		path := filepath.Join(dir, header.Name)
		if err := os.MkdirAll(filepath.Dir(path), disk.DirMode); err != nil {
			return err
		}
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(f, stream)
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
}
