package compare

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// Profile writes a CPU profile of Cairn under a mix of work, for the compiler's
// profile-guided optimisation. It uses c's Cairn, Dir and Duration.
func Profile(ctx context.Context, c Config) error { return inSession(ctx, c, (*session).profile) }

func (s *session) profile() {
	metrics := s.freeAddress()
	p := s.startCairn("profiled", "--metrics-listen", metrics, "--pprof", "-m", "64")
	defer p.kill()
	const keys = 1_000_000 // more than the caches hold
	s.must(load.Fill(s.ctx, p.address, smallItems(keys)))
	mix := []load.Spec{
		spec(load.Get, 16), spec(load.Get, 1, hundredKeys), spec(load.Get, 16, dialect("binary")), spec(load.Get, 16, dialect("meta")),
		spec(load.Set, 16), spec(load.Mixed, 1), spec(load.RangeGet, 1, conns(8), hundredKeys), spec(load.Get, 16, data(keys, 100)),
	}
	seconds := max(1, time.Duration(len(mix))*s.Duration/time.Second)
	printed := make(chan error, 1)
	go func() { printed <- printURL(fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%d", metrics, seconds)) }()
	for _, work := range mix {
		s.run(p.address, work, s.Duration)
	}
	s.must(<-printed)
}

// printURL needs no context, since an interrupt kills the server that it reads from.
func printURL(url string) error {
	response, err := http.Get(url)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }() // it is only read
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, response.Status)
	}
	_, err = io.Copy(os.Stdout, response.Body)
	return err
}
