package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// startTimeout is how long a server may hold its directory without answering,
// as it does while it starts or stops.
const startTimeout = 30 * time.Second

var errNoServer = errors.New("no server answers")

func dial(ctx context.Context, dataDir string) (c net.Conn, err error) {
	err = withSocketPath(dataDir, func(path string) error {
		c, err = new(net.Dialer).DialContext(ctx, "unix", path)
		return err
	})
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("only the owner of %q can reach its server: %w", dataDir, fs.ErrPermission)
	}
	if err != nil {
		return nil, errNoServer
	}
	return c, nil
}

func post(ctx context.Context, dataDir, path string) (body io.ReadCloser, err error) {
	transport := &http.Transport{DisableKeepAlives: true}
	transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, dataDir) }
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://cairn"+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		message, err := io.ReadAll(response.Body)
		return nil, errors.Join(fmt.Errorf("the server says: %s", message), err, response.Body.Close())
	}
	return response.Body, nil
}

// Command asks the server of a data directory for an action on a site, which may be
// empty. It returns how the group then stands.
func Command(ctx context.Context, dataDir string, action Action, site string) (GroupStatus, error) {
	return command[GroupStatus](ctx, dataDir, action, site)
}

// Verify has the group of a data directory's server compare its sites' items.
func Verify(ctx context.Context, dataDir string) (store.Verification, error) {
	return command[store.Verification](ctx, dataDir, verify, "")
}

func command[Result GroupStatus | store.Verification](ctx context.Context, dataDir string, action Action, site string) (result Result, err error) {
	body, err := post(ctx, dataDir, clusterPath+string(action)+"?site="+url.QueryEscape(site))
	if errors.Is(err, errNoServer) {
		return result, fmt.Errorf("no server is serving the data directory %q: none is running, or it is still starting or joining", dataDir)
	}
	if err != nil {
		return result, err
	}
	err = json.NewDecoder(body).Decode(&result)
	return result, errors.Join(err, body.Close())
}

// Snapshot is the content of a data directory at one moment.
type Snapshot struct {
	Image store.Image

	dataDir string
	lock    io.Closer
	server  io.Closer // keeps the checkpoint; nil if no server is running
	busy    atomic.Bool
	resumed time.Time
}

// Take returns a snapshot with every write acknowledged so far, whether or not
// a server has the directory open. If none has, none can until Close.
func Take(ctx context.Context, dataDir string) (*Snapshot, error) {
	s := &Snapshot{dataDir: dataDir}
	for start := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		var err error
		s.Image, s.lock, err = store.OpenImage(dataDir)
		if !errors.Is(err, store.ErrLocked) {
			return s, err
		}
		body, postErr := post(ctx, dataDir, checkpointPath)
		switch {
		case postErr == nil:
			return s, s.open(body)
		case !errors.Is(postErr, errNoServer):
			return nil, postErr
		case time.Since(start) > startTimeout || ctx.Err() != nil:
			return nil, fmt.Errorf("%w, which does not answer on its control socket", err)
		}
	}
}

// Live reports whether it is of a running server.
func (s *Snapshot) Live() bool { return s.server != nil }

func (s *Snapshot) open(body io.ReadCloser) error {
	lines := bufio.NewReader(body)
	path, err := lines.ReadString('\n')
	if err == nil {
		s.Image, s.lock, err = store.OpenImage(filepath.Join(s.dataDir, strings.TrimSuffix(path, "\n")))
	}
	if err != nil {
		return errors.Join(err, body.Close())
	}
	s.server = body
	s.resumed = time.Now()
	go func() {
		defer s.busy.Store(false)
		for states := bufio.NewScanner(lines); states.Scan(); {
			s.busy.Store(states.Text() == "true")
		}
	}()
	return nil
}

// While the server is busy, a reader of its snapshot rests restFactor times as
// long as it works, after each piece of work.
const (
	restFactor = 5
	piece      = 250 * time.Microsecond
	maxRest    = 10 * time.Millisecond
)

// Throttle is for one goroutine to call as it works through the snapshot. It rests
// if the server's clients need the processors.
func (s *Snapshot) Throttle() {
	if !s.busy.Load() {
		return
	}
	if worked := time.Since(s.resumed); worked >= piece {
		time.Sleep(min(restFactor*worked, maxRest))
		s.resumed = time.Now()
	}
}

// NoteBackup tells a running server that it has been backed up. One that has
// stopped meanwhile does not hear of it.
func (s *Snapshot) NoteBackup(ctx context.Context) {
	if !s.Live() {
		return
	}
	if body, err := post(ctx, s.dataDir, backupDonePath); err == nil {
		_ = body.Close() // it is empty
	}
}

// Close releases the snapshot.
func (s *Snapshot) Close() error {
	if s.server != nil {
		_ = s.server.Close() // hanging up is the message
	}
	return s.lock.Close()
}
