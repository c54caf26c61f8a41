package consensus

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// wireVersion covers what sites say to each other. A site refuses any other, so raising it
// would keep a group from being upgraded one site at a time.
const wireVersion = 1

// Revision counts the additions to wireVersion, which a site uses only with others that have them.
// Release 0.1.0 has none.
const Revision = 1

const (
	greetTimeout = 3 * time.Second
	maxGreetings = 32 // at once
	maxHello     = 4 << 10
)

// purpose is what a connection will carry.
type purpose string

const (
	forHello  purpose = "hello" // nothing more
	forRaft   purpose = "raft"
	forCalls  purpose = "calls"
	forStream purpose = "stream"
)

// hello is the line of JSON with which each end begins a connection.
type hello struct {
	Version  int
	Revision int `json:",omitempty"`
	From, ID string
	Group    string
	Replaces []string `json:",omitempty"`
	Settings string   `json:",omitempty"`

	// DataFormat is the newest format of checkpoint that the site reads. A site that
	// leaves it out reads format 1.
	DataFormat int `json:",omitempty"`

	Purpose purpose `json:",omitempty"`
	To      string  `json:",omitempty"` // the ID of the site that is wanted

	Leader  raft.ServerAddress `json:",omitempty"`
	Refusal string             `json:",omitempty"`
	Disowns bool               `json:",omitempty"` // this site leads, and the other is no member
}

// refusal is a failure that trying again will not mend.
type refusal struct{ error }

// peerConn is a connection that is closed when its context ends.
type peerConn struct {
	net.Conn
	reader      *bufio.Reader
	detach      func() bool
	onReadError func()
}

func newPeerConn(ctx context.Context, c net.Conn) *peerConn {
	return &peerConn{c, bufio.NewReaderSize(c, maxHello), context.AfterFunc(ctx, func() { _ = c.Close() }), func() {}}
}

func (c *peerConn) Read(p []byte) (int, error) {
	n, err := c.reader.Read(p)
	if err != nil {
		c.onReadError()
	}
	return n, err
}

func (c *peerConn) Close() error {
	c.detach()
	return c.Conn.Close()
}

func (c *peerConn) writeHello(h hello) error { return json.NewEncoder(c).Encode(h) }

func (c *peerConn) readHello() (h hello, err error) {
	line, err := c.reader.ReadSlice('\n')
	if err == nil && (json.Unmarshal(line, &h) != nil || h.Version == 0) {
		err = refusal{errors.New("it is not a Cairn site: give the address in its -R, not its port for clients")}
	}
	return h, err
}

func (g *Group) hello() hello {
	id := g.identity.Load()
	return hello{
		Version: wireVersion, Revision: Revision, From: id.Address, ID: id.Site, Group: id.Group, Replaces: id.Replaces,
		Settings: g.config.Settings, DataFormat: g.config.DataFormat, Leader: g.leader(),
	}
}

// dial returns a connection that lasts as long as ctx.
func (g *Group) dial(ctx context.Context, address raft.ServerAddress, p purpose) (*peerConn, hello, error) {
	id, hostPort := split(address)
	raw, err := (&net.Dialer{Timeout: greetTimeout}).DialContext(ctx, "tcp", hostPort)
	if err != nil {
		return nil, hello{}, err
	}
	c := newPeerConn(ctx, raw)
	mine := g.hello()
	mine.Purpose, mine.To = p, id
	_ = c.SetDeadline(time.Now().Add(greetTimeout)) // it fails only once closed, which the next use reports
	if config := g.tls.Load().Clone(); config != nil {
		config.ServerName, _, _ = net.SplitHostPort(hostPort) // it has just been dialled
		c.secure(tls.Client, config)
	}
	var theirs hello
	if err = c.writeHello(mine); err == nil {
		theirs, err = c.readHello()
	}
	err = explainTLS(err)
	if err == nil && theirs.Refusal != "" {
		err = refusal{fmt.Errorf("it says: %q", theirs.Refusal)}
	}
	g.stopIfReplaced(theirs)
	if err != nil {
		if errors.As(err, new(refusal)) && g.run.Load() != nil {
			g.warnings.log(g.config.Logger, "another site refuses this one", "site", hostPort, "reason", err.Error())
		}
		_ = c.Close() // the error above is the one to report
		return nil, theirs, fmt.Errorf("site %s: %w", hostPort, err)
	}
	if theirs.Group == mine.Group && theirs.Settings != mine.Settings {
		g.warnings.log(g.config.Logger, "another site has other settings, so clients may get other answers there", "site", hostPort, "theirs", theirs.Settings, "ours", mine.Settings)
	}
	return c, theirs, c.SetDeadline(time.Time{})
}

func (g *Group) greetOnce(ctx context.Context, address raft.ServerAddress) (hello, error) {
	c, theirs, err := g.dial(ctx, address, forHello)
	if err == nil {
		_ = c.Close() // all has been said
	}
	return theirs, err
}

// greetAll returns what each site said in time, or an empty hello.
func (g *Group) greetAll(servers []raft.Server, limit time.Duration) []hello {
	ctx, cancel := context.WithTimeout(g.life, limit)
	defer cancel()
	answers := make([]hello, len(servers))
	var greetings sync.WaitGroup
	for i, s := range servers {
		if string(s.ID) != g.ID() {
			greetings.Go(func() { answers[i], _ = g.greetOnce(ctx, s.Address) })
		}
	}
	greetings.Wait()
	return answers
}

// lobby holds the connections that have not yet said who they are. When it is full
// the oldest goes, so that silent ones cannot keep a site out.
type lobby struct {
	mu    sync.Mutex
	conns []net.Conn
}

func (l *lobby) enter(c net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns = append(l.conns, c)
	if len(l.conns) > maxGreetings {
		_ = l.conns[0].Close() // its greeting fails
		l.conns = slices.Delete(l.conns, 0, 1)
	}
}

func (l *lobby) leave(c net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns = slices.DeleteFunc(l.conns, func(other net.Conn) bool { return other == c })
}

func (g *Group) accept() {
	var waiting lobby
	for g.life.Err() == nil {
		switch raw, err := g.config.Listener.Accept(); {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(Tick)
		default:
			waiting.enter(raw)
			g.workers.Go(func() { g.serve(raw, &waiting) })
		}
	}
}

// greet returns the other site's hello, which is empty if it refuses the connection.
func (g *Group) greet(c *peerConn, running bool) (hello, error) {
	_ = c.SetDeadline(time.Now().Add(greetTimeout)) // as in dial
	first, err := c.reader.Peek(1)
	if err != nil {
		return hello{}, err
	}
	config := g.tls.Load()
	if plain := first[0] == '{'; plain != (config == nil) {
		const reason = "sites must prove themselves with the same secret or authority, or all do without"
		return hello{}, errors.Join(errors.New(reason), c.writeHello(hello{Version: wireVersion, Refusal: reason}))
	}
	if config != nil {
		c.secure(tls.Server, config)
	}
	theirs, err := c.readHello()
	if err != nil {
		return hello{}, err
	}
	g.stopIfReplaced(theirs)
	mine := g.hello()
	if theirs.Group != "" && theirs.Group != mine.Group && theirs.To != "" && !slices.Contains(mine.Replaces, theirs.Group) {
		g.noteClaim(theirs.From)
	}
	switch {
	case theirs.Version != wireVersion:
		mine.Refusal = fmt.Sprintf("this site has replication format %d, not %d", wireVersion, theirs.Version)
	case theirs.Purpose == forHello:
		term, _ := g.Leading()
		mine.Disowns = g.InTouch(term) && theirs.Group == mine.Group && !g.counts(theirs.ID)
	case theirs.Group != mine.Group:
		mine.Refusal = "this site is not in that group"
	case theirs.To != "" && theirs.To != g.ID():
		mine.Refusal = "another site has this address now"
	case !running:
		return hello{}, errors.New("this site is starting") // which is no refusal
	}
	if err := c.writeHello(mine); err != nil || mine.Refusal != "" {
		return hello{}, errors.Join(errors.New(mine.Refusal), err)
	}
	return theirs, c.SetDeadline(time.Time{})
}

// serve greets a connection, and passes it to whatever its purpose names.
func (g *Group) serve(raw net.Conn, waiting *lobby) {
	ctx, r := g.life, g.run.Load()
	if r != nil {
		ctx = r.ctx
	}
	c := newPeerConn(ctx, raw)
	theirs, err := g.greet(c, r != nil)
	waiting.leave(raw)
	if err != nil {
		g.config.Logger.Debug("refused a site", "from", raw.RemoteAddr().String(), "reason", err.Error())
	}
	switch theirs.Purpose {
	case forRaft:
		select {
		case r.peers.conns <- c:
			return
		case <-r.ctx.Done():
		}
	case forCalls:
		g.calls.ServeConn(c)
	case forStream:
		g.streams(c, theirs.Revision)
	default:
	}
	_ = c.Close() // it has nothing more to say
}
