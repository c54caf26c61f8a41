package protocol_test

import (
	"encoding/binary"
	"fmt"
	"net"
	"strings"
	"testing"
)

// framedConn makes a UDP socket look like a stream: each Write is a request,
// and Read yields the replies. It checks every frame header.
type framedConn struct {
	*net.UDPConn
	t      reporter
	id     uint16
	unread []byte
}

func newFramedConn(t reporter, c *net.UDPConn) *framedConn {
	must(t, c.SetReadBuffer(1<<20))
	return &framedConn{UDPConn: c, t: t, id: 0x1234}
}

func frame(id, sequence, count uint16, payload string) []byte {
	header, _ := binary.Append(nil, binary.BigEndian, [4]uint16{id, sequence, count, 0})
	return append(header, payload...)
}

func (c *framedConn) Write(p []byte) (int, error) {
	c.id++
	_, err := c.UDPConn.Write(frame(c.id, 0, 1, string(p)))
	return len(p), err
}

func (c *framedConn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		datagram := make([]byte, 2000)
		for sequence, count := uint16(0), uint16(1); sequence < count; sequence++ {
			n, err := c.UDPConn.Read(datagram)
			if err != nil {
				return 0, err
			}
			if sequence == 0 {
				count = binary.BigEndian.Uint16(datagram[4:])
			}
			if n <= 8 || n > 1400 || string(datagram[:8]) != string(frame(c.id, sequence, count, "")) {
				return 0, fmt.Errorf("datagram %d of %d for request %#x is %.40q, %d bytes", sequence, count, c.id, datagram, n)
			}
			c.unread = append(c.unread, datagram[8:n]...)
		}
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func TestUDPReplySpansDatagrams(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c := r.dialOn("udp")
	// Around the size at which a reply exactly fills one datagram, and far beyond.
	for _, size := range []int{1366, 1367, 1368, 1369, 70_000} {
		value := strings.Repeat("0123456789", size)[:size]
		r.put("k", value)
		c.do("get k\r\n", valueReply("k", value)+"END\r\n")
	}
}

func TestUDPReplyIsCapped(t *testing.T) {
	t.Parallel()
	const refusal = "SERVER_ERROR reply is over the UDP limit of 66560 bytes, use TCP"
	r := newRig(t, func(r *rig) { r.config.MaxItemSize = 1024 })
	r.fill(4000, "1")
	c := r.dialOn("udp")
	c.do("get k000000\r\nrget 1 1 0 k\r\ndelete k000000\r\n", valueReply("k000000", "1")+"END\r\n"+refusal+"\r\n")
	c.do("rincr 1 1 0 1 k\r\n", refusal+"; the change was made\r\n")
	c.do("get k000000 k003999\r\n", valueReply("k000000", "2")+valueReply("k003999", "2")+"END\r\n")

	c.do("gat 0"+strings.Repeat(" k000000", 4000)+"\r\n", refusal+"; the change was made\r\n")

	// One byte decides.
	value := strings.Repeat("v", 66560-len("VALUE big 0 66533\r\n\r\nEND\r\n"))
	r.put("big", value)
	c.do("get big\r\n", valueReply("big", value)+"END\r\n")
	r.put("big", value+"v")
	c.do("get big\r\n", refusal+"\r\n")
}

func TestUDPDropsBadFrames(t *testing.T) {
	t.Parallel()
	c := newRig(t).dialOn("udp")
	request := setRequest("k", "v")
	for _, datagram := range [][]byte{{}, []byte("get k\r\n"), frame(1, 0, 1, ""), frame(1, 0, 2, request), frame(1, 1, 1, request), frame(1, 0, 0, request), frame(1, 0, 1, "ERROR\r\n")} {
		_, err := c.Conn.(*framedConn).UDPConn.Write(datagram)
		must(t, err)
	}
	c.do("get k\r\n", "END\r\n")
	c.expectStats("", "udp_dropped=7")
}

func TestUDPKeepsOneSendersOrder(t *testing.T) {
	t.Parallel()
	c := newRig(t).dialOn("udp")
	c.do(setRequest("k", ""), "STORED\r\n")
	want := ""
	for i := range 100 {
		c.send(fmt.Sprintf("append k 0 0 1 noreply\r\n%d\r\n", i%10))
		want += fmt.Sprint(i % 10)
	}
	c.do("get k\r\n", valueReply("k", want)+"END\r\n")
}
