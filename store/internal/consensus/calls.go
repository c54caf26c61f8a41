package consensus

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/rpc"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// callTimeout is longer than a leader makes any call wait.
	callTimeout = time.Minute

	// linkGrace is how long calls to a former leader have to be answered.
	linkGrace = time.Second
)

// ErrNotSent means that a call did not leave this site, so it may be made again.
// After any other error it may have been carried out.
var ErrNotSent = errors.New("no leader could be reached")

// ErrUnknownCall means that the leader is of an earlier release, and has done nothing.
var ErrUnknownCall = errors.New("the leader runs an earlier release of Cairn")

// link is the connection that carries all calls to one leader.
type link struct {
	address raft.ServerAddress
	ctx     context.Context
	cut     context.CancelFunc
	client  func() (*rpc.Client, error)
}

func (g *Group) linkTo(address raft.ServerAddress) (*link, error) {
	if address == "" || hostPort(address) == g.config.Address {
		return nil, ErrNotSent
	}
	g.retireLink(address)
	g.linkMu.Lock()
	defer g.linkMu.Unlock()
	if g.link == nil {
		l := &link{address: address}
		l.ctx, l.cut = context.WithCancel(g.run.Load().ctx)
		l.client = sync.OnceValues(func() (*rpc.Client, error) {
			c, _, err := g.dial(l.ctx, address, forCalls)
			if err != nil {
				l.cut()
				return nil, err
			}
			c.onReadError = l.cut // so that later calls are known not to be sent
			return rpc.NewClient(c), nil
		})
		g.link = l
	}
	return g.link, nil
}

// retireLink lets go of the link unless it is sound and leads to keep.
func (g *Group) retireLink(keep raft.ServerAddress) {
	g.linkMu.Lock()
	defer g.linkMu.Unlock()
	if l := g.link; l != nil && (l.address != keep || l.ctx.Err() != nil) {
		time.AfterFunc(linkGrace, l.cut)
		g.link = nil
	}
}

// Message carries a question or an answer. Package rpc needs its type exported.
type Message[T any] struct{ Body T }

type handler[Q, A any] func(Q) A

func (h handler[Q, A]) Call(question Message[Q], answer *Message[A]) error {
	answer.Body = h(question.Body)
	return nil
}

// Handle answers other sites' calls of the given name. It comes before Start.
func Handle[Q, A any](g *Group, name string, answer func(Q) A) {
	_ = g.calls.RegisterName(name, handler[Q, A](answer)) // it fails only for a name used twice
}

// Ask makes a call to the leader, once.
func Ask[Q, A any](g *Group, name string, question Q) (A, error) {
	return ask[Q, A](g, g.leader(), name, question)
}

func ask[Q, A any](g *Group, address raft.ServerAddress, name string, question Q) (A, error) {
	var answer Message[A]
	l, err := g.linkTo(address)
	if err != nil {
		return answer.Body, err
	}
	client, err := l.client()
	if err != nil || l.ctx.Err() != nil {
		return answer.Body, errors.Join(ErrNotSent, err)
	}
	defer time.AfterFunc(callTimeout, l.cut).Stop()
	switch err := client.Call(name+".Call", Message[Q]{question}, &answer); {
	case errors.As(err, new(rpc.ServerError)):
		return answer.Body, ErrUnknownCall // since no handler fails
	case err != nil:
		l.cut()
		return answer.Body, fmt.Errorf("lost the connection to the leader, %s", hostPort(address))
	}
	return answer.Body, nil
}

// HandleStreams serves the connections that other sites make with Stream, and is told the
// Revision of each. It comes before Start.
func (g *Group) HandleStreams(serve func(c net.Conn, revision int)) { g.streams = serve }

// Stream makes a connection of its own to the leader, which is closed soon after
// that one stops leading. Its error is ErrNotSent.
func (g *Group) Stream() (net.Conn, error) {
	l, err := g.linkTo(g.leader())
	if err != nil {
		return nil, err
	}
	c, _, err := g.dial(l.ctx, l.address, forStream)
	if err != nil {
		return nil, errors.Join(ErrNotSent, err)
	}
	return c, nil
}
