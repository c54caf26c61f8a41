package consensus

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"
)

// lobby holds the connections that have not yet said who they are. When it is full
// the oldest goes, so that silent ones cannot keep a site out.
type lobby struct {
	mu    sync.Mutex
	conns []net.Conn
}

func (l *lobby) enter(c net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.conns = append(l.conns, c); len(l.conns) > maxGreetings {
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
	for {
		raw, err := g.config.Listener.Accept()
		if errors.Is(err, net.ErrClosed) || err != nil && pause(g.life, Tick) != nil {
			return
		}
		if err != nil {
			continue
		}
		waiting.enter(raw)
		g.workers.Go(func() {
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
			g.serve(c, r, theirs)
		})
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
		return hello{}, errors.Join(errors.New(reason), c.say(hello{Version: wireVersion, Refusal: reason}))
	}
	if config != nil {
		c.secure(tls.Server, config)
	}
	theirs, err := c.hear()
	if err != nil {
		return hello{}, err
	}
	g.heed(theirs)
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
	if err := c.say(mine); err != nil || mine.Refusal != "" {
		return hello{}, errors.Join(errors.New(mine.Refusal), err)
	}
	return theirs, c.SetDeadline(time.Time{})
}

func (g *Group) serve(c *peerConn, r *run, theirs hello) {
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
