package transfer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"time"

	"github.com/cairn-kv/cairn/protocol/client"
)

var errHungUp = errors.New("the server closed the connection")

// peer is a text connection to a live server.
type peer struct {
	address string
	options client.Options
	conn    net.Conn
	in      *bufio.Reader
	silence time.Duration // how long the server may say nothing
	unwatch func() bool
}

// dial makes a connection that lasts until close, or until ctx ends.
func dial(ctx context.Context, address string, options client.Options, silence time.Duration) (*peer, error) {
	conn, err := client.Dial(ctx, address, options)
	if err != nil {
		return nil, err
	}
	p := &peer{address: address, options: options, conn: conn, silence: silence}
	p.in = bufio.NewReaderSize(p, 64<<10)
	p.unwatch = context.AfterFunc(ctx, func() { _ = conn.Close() }) // a read in progress reports it
	return p, nil
}

func (p *peer) close() {
	p.unwatch()
	_ = p.conn.Close() // only replies say what was done
}

func (p *peer) Read(b []byte) (int, error) {
	if err := p.conn.SetReadDeadline(time.Now().Add(p.silence)); err != nil {
		return 0, err
	}
	n, err := p.conn.Read(b)
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) {
		err = errHungUp
	}
	return n, err
}

func (p *peer) send(request []byte) error {
	_, err := p.conn.Write(append(request, "\r\n"...))
	return err
}

// line is valid until the next read.
func (p *peer) line() ([]byte, error) {
	line, err := p.in.ReadSlice('\n')
	return bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r")), err
}

// stats returns nothing for a group that the server does not have.
func (p *peer) stats(group string) (map[string]string, error) {
	stats := map[string]string{}
	for err := p.send([]byte(strings.TrimSpace("stats " + group))); ; {
		var line []byte
		if err == nil {
			line, err = p.line()
		}
		stat, ok := bytes.CutPrefix(line, []byte("STAT "))
		if !ok || err != nil {
			return stats, err
		}
		name, value, _ := strings.Cut(string(stat), " ")
		stats[name] = value
	}
}

// ask sends a request whose reply is one line.
func (p *peer) ask(request []byte) (string, error) {
	if err := p.send(request); err != nil {
		return "", err
	}
	line, err := p.line()
	return string(line), err
}

const unauthenticated = "CLIENT_ERROR unauthenticated"

// login asks first, because a server that wants no password would store it as an item.
func (p *peer) login() error {
	reply, err := p.ask([]byte("version"))
	if err != nil || reply != unauthenticated {
		return err
	}
	secret := p.options.User + " " + p.options.Password
	if reply, err = p.ask(fmt.Appendf(nil, "set auth 0 0 %d\r\n%s", len(secret), secret)); err == nil && reply != "STORED" {
		return client.ErrDenied
	}
	return err
}

// isBinary reports whether only the meta commands and the binary protocol can name a key.
func isBinary(key []byte) bool { return bytes.ContainsAny(key, " \r\n\x00") }
