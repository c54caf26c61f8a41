package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

const (
	busyEvery      = 25 * time.Millisecond
	catchUpTimeout = 2 * time.Second
)

// Server answers on a data directory's socket.
type Server struct {
	http     http.Server
	dataDir  string
	db       *store.DB
	member   *store.Member
	log      hclog.Logger
	handling sync.RWMutex // held shared by each request
}

// Listen serves db, which has dataDir open. member is nil on a single server.
func Listen(ctx context.Context, dataDir string, db *store.DB, member *store.Member, log hclog.Logger) (*Server, error) {
	l, err := listen(dataDir)
	if err != nil {
		return nil, err
	}
	s := &Server{dataDir: dataDir, db: db, member: member, log: log}
	mux := http.NewServeMux()
	mux.HandleFunc("POST "+checkpointPath, s.handle(s.checkpoint))
	mux.HandleFunc("POST "+backupDonePath, s.handle(func(http.ResponseWriter, *http.Request) error { return db.NoteBackup() }))
	mux.HandleFunc("POST "+clusterPath+"{action}", s.handle(s.cluster))
	s.http.Handler = mux
	s.http.ErrorLog = log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Warn})
	s.http.BaseContext = func(net.Listener) context.Context { return context.WithoutCancel(ctx) }
	go func() { _ = s.http.Serve(l) }() // it retries what can be retried, and ends at Close
	return s, nil
}

func listen(dataDir string) (l *net.UnixListener, err error) {
	dir := filepath.Join(dataDir, socketDir)
	// What a killed server left is reused, since a full disk has no room for a new one.
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	if err := errors.Join(os.Chmod(dir, 0o700), os.RemoveAll(filepath.Join(dir, socketName))); err != nil {
		return nil, err
	}
	err = withSocketPath(dataDir, func(path string) error {
		if l, err = net.ListenUnix("unix", &net.UnixAddr{Name: path}); err != nil {
			return err
		}
		l.SetUnlinkOnClose(false) // the path may mean something else by then
		return os.Chmod(path, 0o600)
	})
	return l, err
}

// Close ends the requests in progress, and removes the socket.
func (s *Server) Close() {
	err := s.http.Close()
	s.handling.Lock()
	defer s.handling.Unlock()
	if err := errors.Join(err, os.Remove(filepath.Join(s.dataDir, socketDir, socketName))); err != nil {
		s.log.Warn("cannot close the control socket", "error", err.Error())
	}
}

func (s *Server) handle(fn func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		s.handling.RLock()
		defer s.handling.RUnlock()
		if err := fn(w, r); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}
}

// checkpoint answers with a line that names a checkpoint within the data
// directory, and keeps it until the client hangs up. Each later line says whether
// the server is busy.
func (s *Server) checkpoint(w http.ResponseWriter, r *http.Request) error {
	if s.member != nil && s.member.CatchUp() != nil {
		s.log.Warn("copying the data with no leader in touch: the copy may lack the group's latest writes")
	}
	path, remove, err := s.db.Checkpoint(r.Context())
	if err != nil {
		return err
	}
	defer func() {
		if err := remove(); err != nil {
			s.log.Warn("cannot remove a checkpoint", "error", err.Error())
		}
	}()
	if path, err = filepath.Rel(s.dataDir, path); err != nil {
		return err
	}
	tick := time.NewTicker(busyEvery)
	defer tick.Stop()
	s.db.Busy() // it judges the time since it was last asked
	for line := path; ; line = strconv.FormatBool(s.db.Busy()) {
		if _, err := fmt.Fprintln(w, line); err != nil || http.NewResponseController(w).Flush() != nil {
			return nil //nolint:nilerr // the client has hung up
		}
		select {
		case <-tick.C:
		case <-r.Context().Done():
			return nil
		}
	}
}

// catchUp reports whether the site's own data shows every range change that has begun.
func (s *Server) catchUp() bool {
	if s.member.Status().Leader == "" {
		return false
	}
	caughtUp := make(chan error, 1)
	go func() { caughtUp <- s.member.CatchUp() }()
	select {
	case err := <-caughtUp:
		return err == nil
	case <-time.After(catchUpTimeout):
		return false
	}
}

func (s *Server) cluster(w http.ResponseWriter, r *http.Request) (err error) {
	if s.member == nil {
		return errors.New("it is a single server, started without -R")
	}
	unsure := false
	site, action := r.FormValue("site"), Action(r.PathValue("action"))
	switch action {
	case Status:
		unsure = !s.catchUp()
	case Remove:
		err = s.member.Remove(r.Context(), site)
	case Transfer:
		err = s.member.Transfer(r.Context(), site)
	case Promote:
		err = s.member.Promote(r.Context(), site)
	case Demote:
		err = s.member.Demote(r.Context(), site)
	case Seize:
		err = s.member.Seize(r.Context())
	case verify:
		result, err := s.member.Verify(r.Context())
		if err != nil {
			return err
		}
		return json.NewEncoder(w).Encode(result)
	default:
		err = fmt.Errorf("it does not know the order %q", action)
	}
	if err != nil {
		return err
	}
	status := GroupStatus{GroupStatus: s.member.Status(), Unsure: unsure}
	jobs, err := s.db.Jobs()
	if err != nil {
		return err
	}
	for _, job := range jobs {
		status.RangeChanges = append(status.RangeChanges, rangeops.Describe(job))
	}
	return json.NewEncoder(w).Encode(status)
}
