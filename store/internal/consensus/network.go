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
	"time"

	"github.com/hashicorp/raft"
)

// wireVersion covers what sites say to each other. A site refuses any other, so raising it
// would keep a group from being upgraded one site at a time.
const wireVersion = 1

// Revision counts the additions to that, which a site uses only with others that have them.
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

// refusal is a failure to connect that trying again will not mend.
type refusal struct{ error }

// peerConn is a connection that is closed when its context ends.
type peerConn struct {
	net.Conn
	reader *bufio.Reader
	detach func() bool
}

func newPeerConn(ctx context.Context, c net.Conn) *peerConn {
	return &peerConn{c, bufio.NewReaderSize(c, maxHello), context.AfterFunc(ctx, func() { _ = c.Close() })}
}

func (c *peerConn) Read(p []byte) (int, error) { return c.reader.Read(p) }

func (c *peerConn) Close() error {
	c.detach()
	return c.Conn.Close()
}

func (c *peerConn) say(h hello) error { return json.NewEncoder(c).Encode(h) }

func (c *peerConn) hear() (h hello, err error) {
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
func (g *Group) dial(ctx context.Context, address raft.ServerAddress, p purpose) (net.Conn, hello, error) {
	id, hostPort := split(address)
	raw, err := (&net.Dialer{Timeout: greetTimeout}).DialContext(ctx, "tcp", hostPort)
	if err != nil {
		return nil, hello{}, err
	}
	c, mine := newPeerConn(ctx, raw), g.hello()
	mine.Purpose, mine.To = p, id
	_ = c.SetDeadline(time.Now().Add(greetTimeout)) // it fails only once closed, which the next use reports
	if config := g.tls.Load().Clone(); config != nil {
		config.ServerName, _, _ = net.SplitHostPort(hostPort) // it has just been dialled
		c.secure(tls.Client, config)
	}
	var theirs hello
	if err = c.say(mine); err == nil {
		theirs, err = c.hear()
	}
	if err = explainTLS(err); err == nil && theirs.Refusal != "" {
		err = refusal{fmt.Errorf("it says: %q", theirs.Refusal)}
	}
	if g.heed(theirs); err != nil {
		if errors.As(err, new(refusal)) && g.run.Load() != nil {
			g.refused.Do(func() { g.config.Logger.Warn("another site refuses this one", "site", hostPort, "reason", err.Error()) })
		}
		_ = c.Close() // the error above is the one to report
		return nil, theirs, fmt.Errorf("site %s: %w", hostPort, err)
	}
	if theirs.Group == mine.Group && theirs.Settings != mine.Settings {
		g.differs.Do(func() {
			g.config.Logger.Warn("another site has other settings, so clients may get other answers there", "site", hostPort, "theirs", theirs.Settings, "ours", mine.Settings)
		})
	}
	return c, theirs, c.SetDeadline(time.Time{})
}

// secure puts TLS between c and its socket.
func (c *peerConn) secure(wrap func(net.Conn, *tls.Config) *tls.Conn, config *tls.Config) {
	plain := *c
	c.Conn = wrap(&plain, config)
	c.reader = bufio.NewReaderSize(c.Conn, maxHello)
}

func explainTLS(err error) error {
	var alert *net.OpError
	var unverified *tls.CertificateVerificationError
	switch {
	case errors.As(err, new(tls.RecordHeaderError)):
		return refusal{errors.New("it has no secret or certificate for sites, and this site has")}
	case errors.Is(err, errOtherSecret):
		return refusal{errOtherSecret}
	case errors.As(err, &unverified) && unverified.UnverifiedCertificates[0].NotAfter.IsZero(): // as SecretTLS makes it
		return refusal{errors.New("it uses a secret, and this site a certificate")}
	case unverified != nil, errors.As(err, &alert) && alert.Op == "remote error":
		return refusal{fmt.Errorf("the two sites do not accept each other's secret or certificate: %w", err)}
	}
	return err
}

// heed ends this site if the other says that its group has been taken over.
func (g *Group) heed(theirs hello) {
	if name := g.Name(); name != "" && slices.Contains(theirs.Replaces, name) {
		g.workers.Go(func() {
			g.changing.Lock()
			defer g.changing.Unlock()
			if g.Name() == name {
				g.Fail(errors.Join(replacedError(theirs.From), g.amend(func(id *identity) { id.ReplacedBy = theirs.From })))
			}
		})
	}
}
