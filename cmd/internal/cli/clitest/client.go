package clitest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Client speaks the text protocol, and fails the test on an error.
type Client struct {
	t testing.TB
	net.Conn
	*bufio.Reader
}

// Send writes a request.
func (c *Client) Send(request string) {
	c.t.Helper()
	_, err := io.WriteString(c.Conn, request)
	must(c.t, err)
}

// Line reads one line of a reply.
func (c *Client) Line() string {
	c.t.Helper()
	line, err := c.ReadString('\n')
	must(c.t, err)
	return strings.TrimSuffix(line, "\r\n")
}

// Do sends a request, and checks the lines of its reply.
func (c *Client) Do(request string, reply ...string) {
	c.t.Helper()
	c.Send(request)
	for _, want := range reply {
		if got := c.Line(); got != want {
			c.t.Fatalf("%.60q was answered with %.60q, want %.60q", request, got, want)
		}
	}
}

// Items returns every item. Values must be single lines.
func (c *Client) Items() map[string]string {
	c.t.Helper()
	c.Send("rget 1 1 0 !\r\n")
	items := map[string]string{}
	for line := c.Line(); line != "END"; line = c.Line() {
		items[strings.Fields(line)[1]] = c.Line()
	}
	return items
}

// Stats returns a group of statistics.
func (c *Client) Stats(group string) map[string]string {
	c.t.Helper()
	c.Send("stats " + group + "\r\n")
	stats := map[string]string{}
	for line := c.Line(); line != "END"; line = c.Line() {
		words := strings.Fields(line)
		stats[words[1]] = words[2]
	}
	return stats
}

// Stat returns one of the general statistics.
func (c *Client) Stat(name string) int64 {
	c.t.Helper()
	n, err := strconv.ParseInt(c.Stats("")[name], 10, 64)
	must(c.t, err)
	return n
}

// Fill stores a value under n keys that begin with prefix.
func (c *Client) Fill(prefix string, n int, value string) {
	c.t.Helper()
	w := bufio.NewWriter(c.Conn)
	for i := range n {
		_, err := fmt.Fprintf(w, "set %s%07d 0 0 %d noreply\r\n%s\r\n", prefix, i, len(value), value)
		must(c.t, err)
	}
	must(c.t, w.Flush())
	c.Do("mn\r\n", "MN")
}

// Dial connects for the rest of the test. A request that is not answered within timeout of now fails it.
func Dial(t testing.TB, address string, timeout time.Duration) *Client {
	conn, err := net.Dial("tcp", address)
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(timeout)))
	t.Cleanup(func() { _ = conn.Close() }) // the server may be gone
	return &Client{t, conn, bufio.NewReader(conn)}
}
