package serve

import (
	"net"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// placed claims an address without binding it.
type placed struct {
	net.Listener
	ip string
}

func (p placed) Addr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(p.ip), Port: 11211} }

func TestExposureIsWarnedOf(t *testing.T) {
	for _, test := range []struct {
		ip     string
		access config.Access
		want   string
	}{
		{ip: "127.0.0.2"},
		{ip: "::1"},
		{ip: "0.0.0.0", want: "no authentication"},
		{ip: "::", access: config.Access{Cert: "c"}, want: "no authentication"},
		{ip: "::", access: config.Access{Passwords: "p"}, want: "no TLS"},
		{ip: "::", access: config.Access{Cert: "c", ClientCA: "a"}},
	} {
		got := exposure(config.Config{Access: test.access}, &listeners{streams: []net.Listener{placed{ip: test.ip}}})
		if !strings.Contains(got, test.want) || (got == "") != (test.want == "") {
			t.Errorf("%+v gave %q", test, got)
		}
	}
}
