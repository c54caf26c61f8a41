package protocol_test

import "net"

// dialThrough connects so that the server sees its end through wrap.
func (r *rig) dialThrough(wrap func(*net.TCPConn) net.Conn) *client {
	r.t.Helper()
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	must(r.t, err)
	server := r.server
	r.serving.Go(func() { _ = server.Serve(wrappingListener{l, wrap}) }) // it ends with the rig
	r.addresses["tcp"] = l.Addr().String()
	return r.dialOn("tcp")
}

type wrappingListener struct {
	net.Listener
	wrap func(*net.TCPConn) net.Conn
}

func (l wrappingListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if tcp, ok := c.(*net.TCPConn); ok {
		c = l.wrap(tcp)
	}
	return c, err
}

// dialBytewise gives the server one byte per read, however the kernel groups them.
func (r *rig) dialBytewise() *client {
	r.t.Helper()
	return r.dialThrough(func(c *net.TCPConn) net.Conn { return bytewiseConn{c} })
}

type bytewiseConn struct{ *net.TCPConn }

func (c bytewiseConn) Read(p []byte) (int, error) { return c.TCPConn.Read(p[:1]) }
