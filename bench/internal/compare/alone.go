package compare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/cairn-kv/cairn/bench/internal/load"
	"github.com/cairn-kv/cairn/protocol/client"
)

// cairnAlone measures what has no peer, against Cairn itself.
func (s *session) cairnAlone() error {
	for _, part := range []struct {
		name string
		run  func() error
	}{
		{"ranges", s.ranges}, {"counters", s.counters}, {"background", s.eachBuild((*session).background)}, {"scan", s.eachBuild((*session).scan)},
		{"growth", s.growth}, {"churn", s.eachBuild((*session).churn)}, {"group", s.eachBuild((*session).group)}, {"archive", s.archive},
	} {
		if s.Only.MatchString(part.name) {
			if err := part.run(); err != nil {
				return fmt.Errorf("%s: %w", part.name, err)
			}
		}
	}
	return nil
}

// eachBuild runs a part for one build after the other. It is for the parts that
// carry their own yardstick, or whose server cannot wait for its turn.
func (s *session) eachBuild(part func(*session) error) func() error {
	return func() error {
		for _, b := range s.builds() {
			if s.Baseline != "" {
				s.printf("\n%s:\n", b.build)
			}
			if err := part(b); err != nil {
				return fmt.Errorf("%s: %w", b.build, err)
			}
		}
		return nil
	}
}

// withCairn runs fn on a new server that holds the given keys.
func (s *session) withCairn(content load.Spec, fn func(*process, *client.Client) error) error {
	p, err := s.startCairn("alone")
	if err != nil {
		return err
	}
	c := client.New(p.address, client.Options{})
	if err = cmp.Or(load.Fill(s.ctx, p.address, content), s.settle(p.address)); err == nil {
		err = fn(p, c)
	}
	p.kill()
	return errors.Join(err, c.Close(), os.RemoveAll(p.dir))
}

// background measures gets at half of the most that the server can do, while it
// does something else over and over.
func (s *session) background() error {
	return s.withCairn(smallItems(s.scaled(1_100_000)), func(p *process, c *client.Client) error {
		gets := spec(load.Get, 1, data(s.scaled(100_000), 100))
		gets.Address, gets.Duration = p.address, s.Duration
		// The gets use the first keys, and the rest are the large range.
		rest := client.Range{Start: fmt.Sprintf("%s%09d", load.KeyPrefix, gets.Keys)}
		if err := load.Fill(s.ctx, p.address, gets); err != nil {
			return err
		}
		most, err := load.Run(s.ctx, gets)
		if err != nil {
			return err
		}
		gets.Rate = most.Throughput() / 2
		s.printf("\n| get at %.0f a second, during | p99 | Quiet p99 | Ratio |\n|---|--:|--:|--:|\n", gets.Rate)
		for _, job := range []struct {
			name string
			run  func() error
		}{
			{"a backup", func() error {
				dest := filepath.Join(s.Dir, "backup")
				return errors.Join(exec.CommandContext(s.ctx, s.Cairn, "backup", "-H", p.dir, dest).Run(), os.RemoveAll(dest))
			}},
			{"a full-speed crawl", func() error { _, err := load.Command(p.address, "db_compact"); return err }},
			{"an rset", func() error { _, err := c.RangeSet(rest, make([]byte, 100), 0, 0).Run(s.ctx); return err }},
		} {
			p99s := make([][2]float64, s.Rounds)
			for round := range p99s {
				for i, beside := range []func() error{job.run, nil} {
					if p99s[round][i], err = s.p99Beside(gets, beside); err != nil {
						return err
					}
				}
			}
			s.printf("| %s | %.2f ms | %.2f ms | %.1f |\n", job.name, median(p99s, func(_ int, p [2]float64) float64 { return p[0] }),
				median(p99s, func(_ int, p [2]float64) float64 { return p[1] }), median(p99s, func(_ int, p [2]float64) float64 { return p[0] / p[1] }))
		}
		return nil
	})
}

// p99Beside is in milliseconds.
func (s *session) p99Beside(gets load.Spec, job func() error) (float64, error) {
	running, stop := context.WithCancel(s.ctx)
	done := make(chan error, 1)
	go func() {
		var err error
		for job != nil && err == nil && running.Err() == nil {
			err = job()
		}
		done <- err
	}()
	result, err := load.Run(s.ctx, gets)
	stop()
	if err := cmp.Or(err, <-done, s.settle(gets.Address)); err != nil {
		return 0, err
	}
	return result.Latency.Quantile(0.99).Seconds() * 1000, nil
}

// scan measures what is left of a set of hot keys after every other key has been read once.
func (s *session) scan() error {
	all := s.scaled(3_000_000)
	return s.withCairn(smallItems(all), func(p *process, _ *client.Client) error {
		hot, scan := spec(load.Get, 16, data(s.scaled(100_000), 100)), spec(load.Get, 16, data(all, 100))
		hot.Address, scan.Address = p.address, p.address
		s.printf("\n| Gets of %d keys that the hot tier answers | Before | After a get of each of %d |\n|---|--:|--:|\n| Share |", hot.Keys, all)
		for _, before := range [][]load.Spec{slices.Repeat([]load.Spec{hot}, 8), {scan}} {
			for _, spec := range before {
				if _, err := load.Run(s.ctx, spec); err != nil {
					return err
				}
			}
			_, err := load.Command(p.address, "stats reset")
			if err == nil {
				_, err = load.Run(s.ctx, hot)
			}
			if err != nil {
				return err
			}
			hits, _ := strconv.Atoi(load.Stats(p.address)["hot_hits"])
			s.printf(" %.0f%% |", 100*float64(hits)/float64(hot.Keys))
		}
		s.printf("\n")
		return nil
	})
}

// printRates runs a row on each server in turn, and compares each with the first. One more round
// comes first, to fill the hot tiers.
func (s *session) printRates(r row, servers func() ([]*process, error)) error {
	rates := make([][]float64, 1+s.Rounds)
	for round := range rates {
		all, err := servers()
		if err != nil {
			return err
		}
		for _, p := range all {
			r.spec.Address, r.spec.Duration = p.address, s.Duration
			result, err := load.Run(s.ctx, r.spec)
			if err != nil {
				return err
			}
			rates[round] = append(rates[round], result.Throughput())
		}
	}
	rates = rates[1:]
	s.printf("| %s", r.name)
	for i := range rates[0] {
		if s.printf(" | %.2f", median(rates, func(_ int, r []float64) float64 { return r[i] / 1000 })); i > 0 {
			s.printf(" | %.2f", median(rates, func(_ int, r []float64) float64 { return r[i] / r[0] }))
		}
	}
	s.printf(" |\n")
	return nil
}
