package endtoend

import (
	"bufio"
	"fmt"
	"io"
	"iter"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

type client struct {
	t testing.TB
	net.Conn
	*bufio.Reader
}

func dial(t testing.TB, network, address string) *client {
	t.Helper()
	conn, err := net.Dial(network, address)
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(timeout)))
	t.Cleanup(func() { _ = conn.Close() }) // the server may be gone
	return &client{t: t, Conn: conn, Reader: bufio.NewReaderSize(conn, 64<<10)}
}

func (c *client) send(request string) {
	c.t.Helper()
	_, err := io.WriteString(c.Conn, request)
	must(c.t, err)
}

func (c *client) line() string {
	line, err := c.ReadString('\n')
	if err != nil {
		c.t.Helper() // only here, since it costs more than reading a line
		c.t.Fatal(err)
	}
	return strings.TrimSuffix(line, "\r\n")
}

func (c *client) do(request string, reply ...string) {
	c.t.Helper()
	c.send(request)
	for _, want := range reply {
		if got := c.line(); got != want {
			c.t.Fatalf("%.60q was answered with %.60q, want %.60q", request, got, want)
		}
	}
}

// items returns every item. Values must be single lines.
func (c *client) items() map[string]string {
	c.t.Helper()
	c.send("rget 1 1 0 !\r\n")
	items := map[string]string{}
	for line := c.line(); line != "END"; line = c.line() {
		items[strings.Fields(line)[1]] = c.line()
	}
	return items
}

func (c *client) stats(group string) map[string]string {
	c.t.Helper()
	c.send("stats " + group + "\r\n")
	stats := map[string]string{}
	for line := c.line(); line != "END"; line = c.line() {
		words := strings.Fields(line)
		stats[words[1]] = words[2]
	}
	return stats
}

func (c *client) stat(name string) int64 {
	c.t.Helper()
	n, err := strconv.ParseInt(c.stats("")[name], 10, 64)
	must(c.t, err)
	return n
}

// fill stores a value under n keys that begin with prefix.
func (c *client) fill(prefix string, n int, value string) {
	c.t.Helper()
	w := bufio.NewWriterSize(c.Conn, 64<<10)
	for i := range n {
		_, err := fmt.Fprintf(w, "set %s%07d 0 0 %d noreply\r\n%s\r\n", prefix, i, len(value), value)
		must(c.t, err)
	}
	must(c.t, w.Flush())
	c.do("version\r\n", "VERSION 1.6.18")
}

// noise returns text that does not compress much.
func noise(random *rand.Rand, size int) string {
	p := make([]byte, size)
	for i := range p {
		p[i] = byte('!' + random.IntN(90))
	}
	return string(p)
}

// scatteredKey spreads consecutive numbers over the key space, which is the
// hard case for compactions.
func scatteredKey(i int) string { return fmt.Sprintf("k%08x", uint32(i)*2654435761) }

// pouredText is what pour cuts its values from.
var pouredText = sync.OnceValue(func() []byte { return []byte(noise(rand.New(rand.NewPCG(1, 2)), 2*mib)) })

// pour stores values of up to 1 MiB under the keys from from to to. It returns the first
// refusal, and the first key that was not stored before it.
func (c *client) pour(from, to, size, exptime int) (next int, refusal string) {
	c.t.Helper()
	text := pouredText()
	lineEnd := []byte("\r\n")
	afterKey := fmt.Sprintf(" 0 %d %d\r\n", exptime, size)
	for from < to && refusal == "" {
		n := min(max(1, 256<<10/size), to-from)
		requests := make(net.Buffers, 0, 3*n) // so that no value is copied, which is slow with the race detector
		for i := from; i < from+n; i++ {
			requests = append(requests, []byte("set "+scatteredKey(i)+afterKey), text[i*7919%mib:][:size], lineEnd)
		}
		_, err := requests.WriteTo(c.Conn)
		must(c.t, err)
		for range n {
			if reply := c.line(); reply != "STORED" && refusal == "" {
				refusal = reply
			} else if refusal == "" {
				from++
			}
		}
	}
	return from, refusal
}

func (c *client) has(i int) bool {
	c.send("mg " + scatteredKey(i) + "\r\n")
	return c.line() == "HD"
}

// awaitCount waits until the statistics count the present items. A stats command waits only briefly for that.
func (c *client) awaitCount() {
	c.t.Helper()
	eventually(c.t, "the items are counted", func() bool { return c.stat("count_exact") == 1 })
}

// hasEach is has for the keys from from to to, with many requests in flight.
func (c *client) hasEach(from, to int) iter.Seq2[int, bool] {
	return func(yield func(int, bool) bool) {
		for ; from < to; from += 1000 {
			end := min(from+1000, to)
			var requests strings.Builder
			for i := from; i < end; i++ {
				requests.WriteString("mg " + scatteredKey(i) + "\r\n")
			}
			c.send(requests.String())
			for i := from; i < end; i++ {
				if !yield(i, c.line() == "HD") {
					return
				}
			}
		}
	}
}

// stallingItems keys of 200 bytes are ten steps of a range change. Their listing is several times what
// a Unix socket holds, so the server cannot finish the change while its client is not reading.
const stallingItems = 10_000
