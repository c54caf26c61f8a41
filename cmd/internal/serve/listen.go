package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/protocol"
)

// socket is one that clients reach the server at.
type socket struct {
	io.Closer
	addr   net.Addr
	scheme string // of its URL: tcp, udp, unix, draft+tcp or draft+udp
}

func (s socket) serve(server *protocol.Server) error {
	switch s.scheme {
	case "udp":
		return server.ServePacket(s.Closer.(net.PacketConn))
	case "draft+udp":
		return server.ServeDraftPacket(s.Closer.(net.PacketConn))
	case "draft+tcp":
		return server.ServeDraft(s.Closer.(net.Listener))
	}
	return server.Serve(s.Closer.(net.Listener))
}

// listen binds the sockets for clients. Each address is bound once, however many hosts have it.
func (p *process) listen(ctx context.Context) error {
	bound := map[endpoint]bool{}
	for _, a := range p.Listen {
		wanted := slices.DeleteFunc([]endpoint{
			{scheme: "tcp", port: cmp.Or(a.Port, p.Port), flag: "-p"},
			{scheme: "udp", port: p.UDPPort, flag: "-U"},
			{scheme: "draft+tcp", port: p.DraftPort, flag: "--draft-port"},
			{scheme: "draft+udp", port: p.DraftPort, flag: "--draft-port"},
		}, func(e endpoint) bool { return e.port == config.PortOff })
		if len(wanted) == 0 {
			continue
		}
		ips, err := resolve(ctx, a.Host)
		if err != nil {
			return fmt.Errorf("cannot listen on %q: %w", a.Host, err)
		}
		for _, ip := range ips {
			for _, e := range wanted {
				e.ip = ip
				if bound[e] {
					continue
				}
				s, err := e.bind()
				if err != nil {
					return err
				}
				bound[e] = true
				p.sockets = append(p.sockets, s)
			}
		}
	}
	if p.Socket != "" {
		l, err := listenUnix(ctx, p.Socket, p.SocketMode)
		if err != nil {
			return fmt.Errorf("cannot listen on the Unix socket %q: %w", p.Socket, rootCause(err))
		}
		p.sockets = append(p.sockets, socket{l, l.Addr(), "unix"})
	}
	return nil
}

// resolve returns a host's addresses. For a name with several it keeps those
// that this machine has: "localhost" often includes ::1 where IPv6 is off.
func resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	if ip, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{ip.Unmap()}, nil
	}
	all := []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	if host != config.AllInterfaces {
		var err error
		if all, err = net.DefaultResolver.LookupNetIP(ctx, "ip", host); err != nil {
			return nil, err
		}
	}
	var usable []netip.Addr
	for _, ip := range all {
		if probe, err := (endpoint{scheme: "udp", ip: ip.Unmap()}).bind(); err == nil {
			usable = append(usable, ip.Unmap())
			_ = probe.Close() // nothing was sent
		}
	}
	if len(usable) == 0 {
		return nil, errors.New("this machine has none of its addresses")
	}
	return usable, nil
}

// endpoint is a network address to bind, with the flag that gave its port.
type endpoint struct {
	scheme string
	ip     netip.Addr
	port   int
	flag   string
}

func (e endpoint) bind() (socket, error) {
	// Naming the family keeps 0.0.0.0 to IPv4 and :: to IPv6, so that each means what it says.
	family := "6"
	if e.ip.Is4() {
		family = "4"
	}
	at := netip.AddrPortFrom(e.ip, uint16(max(e.port, 0)))
	if strings.HasSuffix(e.scheme, "udp") {
		conn, err := net.ListenUDP("udp"+family, net.UDPAddrFromAddrPort(at))
		if err != nil {
			return socket{}, e.explain("UDP", at, err)
		}
		return socket{conn, conn.LocalAddr(), e.scheme}, nil
	}
	l, err := net.ListenTCP("tcp"+family, net.TCPAddrFromAddrPort(at))
	if err != nil {
		return socket{}, e.explain("TCP", at, err)
	}
	return socket{l, l.Addr(), e.scheme}, nil
}

func (e endpoint) explain(network string, at netip.AddrPort, err error) error {
	err = fmt.Errorf("cannot listen on %s %s: %w", network, at, rootCause(err))
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("%w: stop what is using the port, or choose another with %s", err, e.flag)
	}
	return err
}

func rootCause(err error) error {
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		return call.Err
	}
	return err
}

// urls lists the addresses for which keep is true, that of the metrics included.
func (p *process) urls(keep func(net.Addr) bool) string {
	var urls []string
	for _, scheme := range []string{"tcp", "unix", "udp", "draft+tcp", "draft+udp"} {
		for _, s := range p.sockets {
			if s.scheme == scheme && keep(s.addr) {
				urls = append(urls, scheme+"://"+s.addr.String())
			}
		}
	}
	if p.metrics != nil && keep(p.metrics.Addr) {
		urls = append(urls, "http://"+p.metrics.Addr.String())
	}
	return strings.Join(urls, ",")
}

func beyondLoopback(a net.Addr) bool {
	at, err := netip.ParseAddrPort(a.String())
	return err == nil && !at.Addr().IsLoopback()
}

// closeSockets ignores errors, since the server closes the sockets that it served.
func (p *process) closeSockets() {
	for _, s := range p.sockets {
		_ = s.Close()
	}
}

func listenUnix(ctx context.Context, path string, mode fs.FileMode) (net.Listener, error) {
	if path[0] == '@' {
		path = "./" + path // package net would make it an abstract socket, which has no permissions
	}
	if most := len(syscall.RawSockaddrUnix{}.Path) - 1; len(path) > most {
		return nil, fmt.Errorf("its path is longer than the system's limit of %d bytes", most)
	}
	if err := removeStale(ctx, path); err != nil {
		return nil, err
	}
	// Linux creates the file with the socket's mode less the umask, so it is
	// never more open than asked. Elsewhere this fails and the chmod below does it.
	lc := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), uint32(mode)) })
	}}
	l, err := lc.Listen(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// removeStale removes the socket that a killed server left, and nothing else.
func removeStale(ctx context.Context, path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is not a socket is in the way")
	}
	c, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err != nil {
		return err
	}
	return errors.Join(errors.New("it is in use by another server"), c.Close())
}
