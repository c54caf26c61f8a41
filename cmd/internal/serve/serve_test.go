package serve

import (
	"net"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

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
		unbound := socket{addr: &net.TCPAddr{IP: net.ParseIP(test.ip), Port: 11211}}
		p := process{Config: config.Config{Access: test.access}, sockets: []socket{unbound}}
		got := p.exposure()
		if !strings.Contains(got, test.want) || (got == "") != (test.want == "") {
			t.Errorf("%+v gave %q", test, got)
		}
	}
}
