package consensus

import (
	"cmp"
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// gate holds up those who pass it while it is shut.
type gate struct {
	lock    sync.RWMutex
	waiting atomic.Int32
}

func (g *gate) pass() {
	g.waiting.Add(1)
	g.lock.RLock()
	defer g.lock.RUnlock()
	g.waiting.Add(-1)
}

// shut returns the function that opens it, as the end of the test does too.
func (g *gate) shut(t *testing.T) (open func()) {
	g.lock.Lock()
	open = sync.OnceFunc(g.lock.Unlock)
	t.Cleanup(open)
	return open
}

// gatedDisk has each sync pass a gate.
type gatedDisk struct {
	vfs.FS
	gate
}

type gatedFile struct {
	vfs.File
	gate *gate
}

func (d *gatedDisk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	f, err := d.FS.Create(name, category)
	return gatedFile{f, &d.gate}, err
}

func (d *gatedDisk) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	f, err := d.FS.OpenReadWrite(name, category, options...)
	return gatedFile{f, &d.gate}, err
}

func (f gatedFile) SyncData() error {
	f.gate.pass()
	return nil
}

// counter is a Machine that keeps only its index.
type counter struct {
	Machine
	dir      string
	index    atomic.Uint64
	applying gate
	trouble  atomic.Pointer[string]
}

func (m *counter) Apply(index uint64, _ []byte) uint64 {
	m.applying.pass()
	m.index.Store(max(m.Index(), index))
	return index
}

func (m *counter) Index() uint64                        { return m.index.Load() }
func (m *counter) Empty() (bool, error)                 { return true, nil }
func (m *counter) Reset() error                         { return nil }
func (m *counter) Install(string) error                 { return nil }
func (m *counter) HandOver(transfer func() error) error { return transfer() }

func (m *counter) Sync(index uint64) error {
	m.index.Store(max(m.Index(), index))
	return nil
}

func (m *counter) Checkpoint(context.Context, int) (string, func() error, error) {
	return m.dir, func() error { return nil }, os.WriteFile(filepath.Join(m.dir, "state"), []byte("none"), 0o600)
}

func (m *counter) Condition() Condition {
	return Condition{Trouble: *cmp.Or(m.trouble.Load(), new(""))}
}

type site struct {
	*Group
	state *counter
	disk  *gatedDisk
	log   *logBuffer
	stop  func()
}

type logBuffer struct {
	mu   sync.Mutex
	text []byte
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.text = append(b.text, p...)
	return len(p), nil
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return string(b.text)
}

// openSite returns a site that will join through another, or with none, found a group. Its election
// timeout is so long that no stall of this machine changes the leader.
func openSite(t *testing.T, address, join string) site {
	l, err := net.Listen("tcp", address)
	must(t, err)
	s := site{state: &counter{dir: t.TempDir()}, disk: &gatedDisk{FS: vfs.Default}, log: new(logBuffer)}
	s.Group, err = Open(Config{
		DataDir: t.TempDir(), Address: l.Addr().String(), Listener: l, Found: join == "", Join: join, LogSize: 1 << 20, LogFS: s.disk, DataFormat: 1,
		ElectionTimeout: 5 * time.Second, Logger: hclog.New(&hclog.LoggerOptions{Output: s.log}), OnCurrent: func() {}, OnFull: func() {},
	}, s.state)
	must(t, err)
	s.stop = sync.OnceFunc(func() { must(t, s.Close()) })
	t.Cleanup(s.stop)
	return s
}

// startSites returns a group whose first site leads.
func startSites(t *testing.T, voters int) (all []site) {
	for join := ""; len(all) < voters; join = all[0].config.Address {
		s := openSite(t, "127.0.0.1:0", join)
		must(t, s.Start(t.Context()))
		all = append(all, s)
	}
	await(t, "the first site leads", all[0].leads)
	_, err := all[0].Propose([]byte("first"))
	must(t, err)
	for _, s := range all[1:] {
		await(t, "a follower is current", func() bool { return s.Current() && s.state.Index() == all[0].state.Index() })
	}
	return all
}

func (s site) leads() bool {
	_, leading := s.Leading()
	return leading
}

func (s site) term() uint64 { return s.run.Load().CurrentTerm() }

// heartbeat sends one as if from leads in the given term.
func (s site) heartbeat(to site, term uint64) (response raft.AppendEntriesResponse, err error) {
	request := raft.AppendEntriesRequest{RPCHeader: s.header(), Term: term}
	err = s.run.Load().peers.NetworkTransport.AppendEntries(to.self().ID, to.self().Address, &request, &response)
	return response, err
}

// propose returns where the outcome will arrive.
func (s site) propose() <-chan error {
	done := make(chan error, 1)
	go func() {
		_, err := s.Propose([]byte("entry"))
		done <- err
	}()
	return done
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			must(t, errors.New("gave up waiting until "+what))
		}
	}
}
