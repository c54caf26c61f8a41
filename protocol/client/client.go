// Package client talks to a Cairn server, range commands included.
//
// It speaks the binary protocol, so keys and values may hold any bytes. The
// single-key commands work with memcached too.
//
// A [Client] is safe for concurrent use, and keeps a pool of connections. When a
// call's context ends, the call returns the context's error and its connection
// is closed. Nothing is ever sent twice: after a network error or a
// cancellation, a write may or may not have been made.
package client

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// The outcomes of a request that did not take effect.
var (
	// ErrNotFound means that the key has no item.
	ErrNotFound = errors.New("item not found")

	// ErrExists means that Add found an item, or CompareAndSwap another version.
	ErrExists = errors.New("item exists or has changed")

	// ErrNotStored means that Append or Prepend found no item.
	ErrNotStored = errors.New("item not stored")

	// ErrNotNumber means that Increment or Decrement met a value that is not a number.
	ErrNotNumber = errors.New("value is not a number")

	// ErrTooLarge means that the value is over the server's limit.
	ErrTooLarge = errors.New("value is too large")

	// ErrBadKey means that a key or a bound is empty or longer than 250 bytes.
	ErrBadKey = errors.New("key must be 1 to 250 bytes")

	// ErrDenied means that the server wants a password, or another one.
	ErrDenied = errors.New("the server needs a valid user and password")

	// ErrNotCairn is wrapped by a range command on a server that has none.
	ErrNotCairn = errors.New("not a Cairn server, so it has no range commands")

	// ErrClosed is returned after Close.
	ErrClosed = errors.New("client is closed")
)

// ServerError is any other refusal by the server.
type ServerError struct {
	Status  uint16 // of the binary protocol
	Message string
}

func (e *ServerError) Error() string {
	return fmt.Sprintf("server refused the request: %q (status %#04x)", e.Message, e.Status)
}

const defaultDialTimeout = 10 * time.Second

// Options configure a Client. The zero value has the defaults.
type Options struct {
	// DialTimeout bounds the making of a connection. The default is 10 s.
	DialTimeout time.Duration

	// TLS, if set, secures each connection. Its ServerName defaults to the
	// address's host.
	TLS *tls.Config

	// User, if set, logs in with Password on each connection.
	User, Password string

	// MaxIdle is the most connections kept for later calls. The default is 8.
	MaxIdle int
}

// Client is a pool of connections to one server.
type Client struct {
	address   string
	options   Options
	hasRanges atomic.Bool

	mu     sync.Mutex
	idle   []*conn
	closed bool
}

// New returns a client for HOST:PORT, or for a Unix socket if the address has
// a slash. It connects when it is first used.
func New(address string, options Options) *Client {
	options.DialTimeout = cmp.Or(options.DialTimeout, defaultDialTimeout)
	options.MaxIdle = cmp.Or(options.MaxIdle, 8)
	return &Client{address: address, options: options}
}

// Close closes the idle connections. Calls in progress finish first on theirs.
func (c *Client) Close() (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, cn := range c.idle {
		err = errors.Join(err, cn.Close())
	}
	c.idle, c.closed = nil, true
	return err
}

// use lends a connection to fn, which sets its clean field if it has read every
// response.
func (c *Client) use(ctx context.Context, fn func(*conn) error) error {
	cn, err := c.acquire(ctx)
	if err != nil {
		return err
	}
	cn.clean = false
	stop := context.AfterFunc(ctx, func() { _ = cn.Close() }) // fn sees the result
	defer func() {
		cancelled := !stop()
		c.release(cn, cn.clean && !cancelled)
	}()
	err = fn(cn)
	if err != nil && !cn.clean {
		return cmp.Or(ctx.Err(), fmt.Errorf("server %s: %w", c.address, err))
	}
	return err
}

func (c *Client) acquire(ctx context.Context) (*conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	for {
		cn, err := c.takeIdle()
		if err != nil {
			return nil, err
		}
		if cn == nil {
			return c.dial(ctx)
		}
		if stillOpen(cn.Conn) {
			return cn, nil
		}
		_ = cn.Close() // the server has closed its end
	}
}

func (c *Client) takeIdle() (cn *conn, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, ErrClosed
	}
	if n := len(c.idle); n > 0 {
		cn, c.idle = c.idle[n-1], c.idle[:n-1]
	}
	return cn, nil
}

// release keeps a connection for later calls, or closes it.
func (c *Client) release(cn *conn, usable bool) {
	c.mu.Lock()
	keep := usable && !c.closed && len(c.idle) < c.options.MaxIdle
	if keep {
		c.idle = append(c.idle, cn)
	}
	c.mu.Unlock()
	if !keep {
		_ = cn.Close() // it is being thrown away
	}
}

// Dial connects as a Client does, TLS included, and goes no further. It is for
// programs that speak the protocol themselves.
func Dial(ctx context.Context, address string, options Options) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(options.DialTimeout, defaultDialTimeout))
	defer cancel()
	if strings.Contains(address, "/") {
		return new(net.Dialer).DialContext(ctx, "unix", address)
	}
	if options.TLS != nil {
		return (&tls.Dialer{Config: options.TLS}).DialContext(ctx, "tcp", address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

func (c *Client) dial(ctx context.Context) (*conn, error) {
	nc, err := Dial(ctx, c.address, c.options)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	cn := &conn{Conn: nc, reader: bufio.NewReaderSize(nc, 32<<10), writer: bufio.NewWriter(nc)}
	if c.options.User == "" {
		return cn, nil
	}
	brief, cancel := context.WithTimeout(ctx, c.options.DialTimeout)
	defer cancel()
	stop := context.AfterFunc(brief, func() { _ = cn.Close() }) // login sees the result
	err = cn.login(c.options.User, c.options.Password)
	if inTime := stop(); inTime && err == nil {
		return cn, nil
	}
	_ = cn.Close() // it is being thrown away
	return nil, cmp.Or(ctx.Err(), fmt.Errorf("server %s: %w", c.address, cmp.Or(brief.Err(), err)))
}
