package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// listeners are the sockets that a server has bound.
type listeners struct {
	streams []net.Listener
	packets []net.PacketConn

	draft   *listeners // those of the draft port; nil within it
	metrics net.Addr   // where package metrics listens, or nil
}

func listen(ctx context.Context, c config.Config) (*listeners, error) {
	l := &listeners{draft: new(listeners)}
	err := l.bindNetwork(ctx, c)
	if err == nil && c.Socket != "" {
		var unix net.Listener
		if unix, err = listenUnix(ctx, c.Socket, c.SocketMode); err == nil {
			l.streams = append(l.streams, unix)
		}
	}
	if err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

func (l *listeners) bindNetwork(ctx context.Context, c config.Config) error {
	var seen []config.Address
	for _, a := range c.Listen {
		port := cmp.Or(a.Port, c.Port)
		if port == config.PortOff && c.UDPPort == config.PortOff && c.DraftPort == config.PortOff {
			continue
		}
		ips, err := resolve(ctx, a.Host)
		if err != nil {
			return fmt.Errorf("cannot listen on %q: %w", a.Host, err)
		}
		for _, ip := range ips {
			tcp := config.Address{Host: ip.String(), Port: port}
			if port != config.PortOff && !slices.Contains(seen, tcp) {
				err = l.bindTCP(ip, port, "-p")
			}
			first := !slices.ContainsFunc(seen, func(b config.Address) bool { return b.Host == tcp.Host })
			if err == nil && c.UDPPort != config.PortOff && first {
				err = l.bindUDP(ip, c.UDPPort, "-U")
			}
			if err == nil && c.DraftPort != config.PortOff && first {
				err = cmp.Or(l.draft.bindTCP(ip, c.DraftPort, "--draft-port"), l.draft.bindUDP(ip, c.DraftPort, "--draft-port"))
			}
			if err != nil {
				return err
			}
			seen = append(seen, tcp)
		}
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
		probe := new(listeners)
		if probe.bindUDP(ip.Unmap(), config.PortAny, "") == nil {
			usable = append(usable, ip.Unmap())
		}
		probe.close()
	}
	if len(usable) == 0 {
		return nil, errors.New("this machine has none of its addresses")
	}
	return usable, nil
}

// family keeps 0.0.0.0 to IPv4 and :: to IPv6, so that each means what it says.
func family(network string, ip netip.Addr) string {
	if ip.Is4() {
		return network + "4"
	}
	return network + "6"
}

func (l *listeners) bindTCP(ip netip.Addr, port int, flag string) error {
	at := netip.AddrPortFrom(ip, uint16(max(port, 0)))
	tcp, err := net.ListenTCP(family("tcp", ip), net.TCPAddrFromAddrPort(at))
	if err != nil {
		return bindError("TCP", at, flag, err)
	}
	l.streams = append(l.streams, tcp)
	return nil
}

func (l *listeners) bindUDP(ip netip.Addr, port int, flag string) error {
	at := netip.AddrPortFrom(ip, uint16(max(port, 0)))
	udp, err := net.ListenUDP(family("udp", ip), net.UDPAddrFromAddrPort(at))
	if err != nil {
		return bindError("UDP", at, flag, err)
	}
	l.packets = append(l.packets, udp)
	return nil
}

func bindError(network string, at netip.AddrPort, flag string, err error) error {
	err = fmt.Errorf("cannot listen on %s %s: %w", network, at, rootCause(err))
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("%w: stop what is using the port, or choose another with %s", err, flag)
	}
	return err
}

func rootCause(err error) error {
	if call := new(os.SyscallError); errors.As(err, &call) {
		return call.Err
	}
	return err
}

func (l *listeners) addresses() (all []net.Addr) {
	for _, s := range l.streams {
		all = append(all, s.Addr())
	}
	for _, p := range l.packets {
		all = append(all, p.LocalAddr())
	}
	return all
}

// names returns the addresses for which keep is true, as URLs.
func (l *listeners) names(keep func(net.Addr) bool) (names []string) {
	for _, a := range l.addresses() {
		if keep(a) {
			names = append(names, a.Network()+"://"+a.String())
		}
	}
	if l.draft != nil {
		for _, name := range l.draft.names(keep) {
			names = append(names, "draft+"+name)
		}
	}
	if l.metrics != nil && keep(l.metrics) {
		names = append(names, "http://"+l.metrics.String())
	}
	return names
}

func anyAddress(net.Addr) bool { return true }

func beyondLoopback(a net.Addr) bool {
	at, err := netip.ParseAddrPort(a.String())
	return err == nil && !at.Addr().IsLoopback()
}

// close ignores errors, since the server closes the sockets that it served.
func (l *listeners) close() {
	for _, s := range l.streams {
		_ = s.Close()
	}
	for _, p := range l.packets {
		_ = p.Close()
	}
	if l.draft != nil {
		l.draft.close()
	}
}
