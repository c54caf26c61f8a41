package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// Profile writes a CPU profile of Cairn under a mix of work, for the compiler's
// profile-guided optimisation. It uses c's Cairn, Dir, Duration and Out.
func Profile(ctx context.Context, c Config) (err error) {
	if c.Dir, err = os.MkdirTemp(c.Dir, "bench"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(c.Dir)) }()
	metrics, err := freeAddress()
	if err != nil {
		return err
	}
	p, err := (&session{Config: c, ctx: ctx}).startCairn("profiled", "--metrics-listen", metrics, "--pprof", "-m", "64")
	if err != nil {
		return err
	}
	defer p.kill()
	const keys = 1_000_000 // more than the caches hold
	if err := load.Fill(ctx, p.address, smallItems(keys)); err != nil {
		return err
	}
	mix := []load.Spec{
		spec(load.Get, 16), spec(load.Get, 1, hundredKeys), spec(load.Get, 16, dialect("binary")), spec(load.Get, 16, dialect("meta")),
		spec(load.Set, 16), spec(load.Mixed, 1), spec(load.RangeGet, 1, conns(8), hundredKeys), spec(load.Get, 16, data(keys, 100)),
	}
	loaded := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < len(mix) && err == nil; i++ {
			mix[i].Address, mix[i].Duration = p.address, c.Duration
			_, err = load.Run(ctx, mix[i])
		}
		loaded <- err
	}()
	seconds := max(1, time.Duration(len(mix))*c.Duration/time.Second)
	err = download(ctx, c.Out, fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%d", metrics, seconds))
	return errors.Join(err, <-loaded)
}

func download(ctx context.Context, w io.Writer, url string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	if err = fmt.Errorf("%s: %s", url, response.Status); response.StatusCode == http.StatusOK {
		_, err = io.Copy(w, response.Body)
	}
	return errors.Join(err, response.Body.Close())
}
