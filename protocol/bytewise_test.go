package protocol_test

import "net"

// dialBytewise connects through a listener whose connections give the server
// one byte per read, however the kernel groups them.
func (r *rig) dialBytewise() *client {
	r.t.Helper()
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	must(r.t, err)
	server := r.server
	r.serving.Go(func() { _ = server.Serve(bytewiseListener{l}) }) // it ends with the rig
	r.addresses["tcp"] = l.Addr().String()
	return r.dialOn("tcp")
}

type bytewiseListener struct{ net.Listener }

func (l bytewiseListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if tcp, ok := c.(*net.TCPConn); ok {
		c = bytewiseConn{tcp}
	}
	return c, err
}

type bytewiseConn struct{ *net.TCPConn }

func (c bytewiseConn) Read(p []byte) (int, error) { return c.TCPConn.Read(p[:1]) }
