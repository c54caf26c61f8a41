package transfer

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"hash/crc32"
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
	timeout time.Duration // how long the server may say nothing
	close   context.CancelFunc
}

// dial makes a connection that lasts until close, or until ctx ends.
func dial(ctx context.Context, address string, options client.Options, timeout time.Duration) (*peer, error) {
	conn, err := client.Dial(ctx, address, options)
	if err != nil {
		return nil, err
	}
	p := &peer{address: address, options: options, conn: conn, timeout: timeout}
	p.in = bufio.NewReaderSize(p, 64<<10)
	ctx, p.close = context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { _ = conn.Close() }) // only replies say what was done
	return p, nil
}

func (p *peer) Read(b []byte) (int, error) {
	if err := p.conn.SetReadDeadline(time.Now().Add(p.timeout)); err != nil {
		return 0, err
	}
	n, err := p.conn.Read(b)
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) {
		err = errHungUp
	}
	return n, err
}

func (p *peer) line() (string, error) {
	line, err := p.in.ReadSlice('\n')
	return strings.TrimSuffix(strings.TrimSuffix(string(line), "\n"), "\r"), err
}

// ask sends a request, and returns the first line of its reply.
func (p *peer) ask(request string) (string, error) {
	if _, err := io.WriteString(p.conn, request+"\r\n"); err != nil {
		return "", err
	}
	return p.line()
}

// stats returns nothing for a group that the server does not have.
func (p *peer) stats(group string) (map[string]string, error) {
	stats := map[string]string{}
	line, err := p.ask("stats " + group)
	for err == nil && strings.HasPrefix(line, "STAT ") {
		name, value, _ := strings.Cut(line[len("STAT "):], " ")
		stats[name] = value
		line, err = p.line()
	}
	return stats, err
}

// login asks first, because a server that wants no password would store it as an item.
func (p *peer) login() error {
	reply, err := p.ask("version")
	if err != nil || reply != "CLIENT_ERROR unauthenticated" {
		return err
	}
	secret := p.options.User + " " + p.options.Password
	reply, err = p.ask(fmt.Sprintf("set auth 0 0 %d\r\n%s", len(secret), secret))
	if err == nil && reply != "STORED" {
		return client.ErrDenied
	}
	return err
}

// isBinary reports whether only the meta commands and the binary protocol can name a key.
func isBinary(key []byte) bool { return bytes.ContainsAny(key, " \r\n\x00") }

// metaKey is a key as a meta command with the flag b takes it.
func metaKey(key []byte) string { return base64.StdEncoding.EncodeToString(key) }

// pipeline sends the requests while it reads their replies, and returns as many as came.
func (p *peer) pipeline(requests []*request) (replies []string, err error) {
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		// The replies show a failure to write.
		out := bufio.NewWriterSize(p.conn, 64<<10)
		for _, r := range requests {
			_, _ = out.Write(r.text)
		}
		_ = out.Flush()
	}()
	for _, r := range requests {
		var reply string
		if reply, err = p.readReply(r); err != nil {
			break
		}
		replies = append(replies, reply)
	}
	// A value that was refused early is still on its way.
	wait := p.timeout
	if err != nil {
		wait = 0
	}
	hangUp := time.AfterFunc(wait, p.close)
	<-sent
	hangUp.Stop()
	return replies, err
}

// readReply returns the last line of a reply.
func (p *peer) readReply(r *request) (string, error) {
	reply, err := p.line()
	if err == nil && reply == "" {
		err = errors.New("it answered with an empty line")
	}
	if err != nil || !strings.HasPrefix(reply, "VALUE ") {
		r.found = version{}
		return reply, err
	}
	// Only a space ends a key.
	_, numbers, _ := strings.Cut(strings.TrimPrefix(reply, "VALUE "), " ")
	var size int64
	if _, err := fmt.Sscanf(numbers, "%d %d %d", &r.found.flags, &size, &r.found.cas); err != nil {
		return "", fmt.Errorf("it answered %.300q", reply)
	}
	sum := crc32.NewIEEE()
	if _, err := io.CopyN(sum, p.in, size); err != nil {
		return "", err
	}
	r.found.sum = sum.Sum32()
	if _, err := p.line(); err != nil { // the value's line end
		return "", err
	}
	return p.line()
}
