package command

import (
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Endpoint is an open socket: a listener, or a client's connection.
type Endpoint struct {
	ID      uint64
	Local   net.Addr
	Remote  net.Addr // nil for a listener
	Draft   bool     // it speaks the 2007 draft
	Waiting bool     // for the client's next request
	Idle    time.Duration
}

func (s *Service) connStats() (l statList) {
	for _, e := range s.endpoints() {
		add := func(name, value string) {
			l = append(l, Stat{strconv.FormatUint(e.ID, 10) + ":" + name, oneWord(value)})
		}
		if e.Remote == nil {
			add("addr", describe(e.Local))
			add("state", "conn_listening")
		} else {
			if _, local := e.Local.(*net.UnixAddr); local {
				e.Remote = e.Local // the client's end has no name
			}
			add("addr", describe(e.Remote))
			add("listen_addr", describe(e.Local))
			add("state", choose(e.Waiting, "conn_waiting", "conn_parse_cmd"))
		}
		add("secs_since_last_cmd", strconv.Itoa(int(e.Idle.Seconds())))
	}
	return l
}

// describe writes an address as memcached does.
func describe(addr net.Addr) string {
	network := addr.Network()
	if strings.HasPrefix(addr.String(), "[") && network != "unix" {
		network += "6"
	}
	return network + ":" + addr.String()
}

// listenerStats reports the first listener of each kind, and every address.
func (s *Service) listenerStats(l *statList) {
	l.all("0", "tcpport udpport draft_port umask")
	l.all("", "inter domain_socket")
	var hosts []string
	for _, e := range s.endpoints() {
		if e.Remote != nil {
			continue
		}
		if at, err := netip.ParseAddrPort(e.Local.String()); err == nil {
			name := choose(e.Local.Network() == "udp", "udpport", "tcpport")
			name = choose(e.Draft, "draft_port", name)
			if l.value(name) == "0" {
				l.number(name, int(at.Port()))
			}
			if host := at.Addr().String(); !slices.Contains(hosts, host) {
				hosts = append(hosts, host)
			}
		} else if info, err := os.Stat(e.Local.String()); err == nil {
			l.text("domain_socket", e.Local.String())
			l.text("umask", strconv.FormatUint(uint64(info.Mode().Perm()), 8))
		}
	}
	l.text("inter", strings.Join(hosts, ","))
	l.number("tcp_backlog", listenBacklog())
}

// listenBacklog is the backlog that package net asks for: the system's largest.
func listenBacklog() int {
	text, _ := os.ReadFile("/proc/sys/net/core/somaxconn") // absent except on Linux
	n, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return n
}
