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
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
	"github.com/cairn-kv/cairn/protocol/client"
)

// cairnAlone measures what has no peer, against Cairn itself.
func (s *session) cairnAlone() error {
	for _, part := range []struct {
		name string
		run  func() error
	}{{"ranges", s.ranges}, {"background", s.background}, {"scan", s.scan}, {"growth", s.growth}, {"group", s.group}} {
		if s.Only.MatchString(part.name) {
			if err := part.run(); err != nil {
				return fmt.Errorf("%s: %w", part.name, err)
			}
		}
	}
	return nil
}

// withCairn runs fn on a new server that holds the given keys.
func (s *session) withCairn(keys, size int, fn func(*process, *client.Client) error, flags ...string) error {
	p, err := s.startCairn("alone", flags...)
	if err != nil {
		return err
	}
	c := client.New(p.address, client.Options{})
	if err = cmp.Or(load.Fill(s.ctx, p.address, keys, size), s.settle(p.address)); err == nil {
		err = fn(p, c)
	}
	p.kill()
	return errors.Join(err, c.Close(), os.RemoveAll(p.dir))
}

// ranges compares a change of every key with single-key commands that do the
// same, in order, from 50 connections with 16 in flight.
func (s *session) ranges() error {
	keys, all := s.scaled(1_000_000), client.Prefix(load.KeyPrefix)
	s.printf("\n| %d keys | Range, k items/s | Single keys, k items/s | Ratio |\n|---|--:|--:|--:|\n", keys)
	for _, work := range []load.Work{load.Set, load.Increment, load.Delete} {
		single := spec(work, 16, data(keys, 100))
		if work == load.Increment {
			single.ValueSize = 0
		}
		rates := make([][2]float64, min(s.Rounds, 3))
		for round := range rates {
			err := s.withCairn(keys, single.ValueSize, func(_ *process, c *client.Client) error {
				start := time.Now()
				summary, err := map[load.Work]*client.Change{
					load.Set: c.RangeSet(all, make([]byte, 100), 0, 0), load.Increment: c.RangeIncrement(all, 1), load.Delete: c.RangeDelete(all),
				}[work].Run(s.ctx)
				if rates[round][0] = float64(keys) / time.Since(start).Seconds(); err == nil && summary.Changed != uint64(keys) {
					err = fmt.Errorf("r%s changed %d items", work, summary.Changed)
				}
				return err
			})
			err = cmp.Or(err, s.withCairn(keys, single.ValueSize, func(p *process, _ *client.Client) error {
				single.Address = p.address
				result, err := load.Run(s.ctx, single)
				if err == nil {
					rates[round][1] = result.Throughput()
				}
				return err
			}))
			if err != nil {
				return err
			}
		}
		s.printf("| r%s | %.0f | %.0f | %.1f |\n", work, median(rates, func(_ int, r [2]float64) float64 { return r[0] / 1000 }),
			median(rates, func(_ int, r [2]float64) float64 { return r[1] / 1000 }), median(rates, func(_ int, r [2]float64) float64 { return r[0] / r[1] }))
	}
	return nil
}

// background measures gets at half of the most that the server can do, while it
// does something else over and over.
func (s *session) background() error {
	return s.withCairn(s.scaled(1_100_000), 100, func(p *process, c *client.Client) error {
		gets := spec(load.Get, 1, data(s.scaled(100_000), 100))
		gets.Address, gets.Duration = p.address, s.Duration
		// The gets use the first keys, and the rest are the large range.
		rest := client.Range{Start: fmt.Sprintf("%s%09d", load.KeyPrefix, gets.Keys)}
		if err := load.Fill(s.ctx, p.address, gets.Keys, 100); err != nil {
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
	return s.withCairn(all, 100, func(p *process, _ *client.Client) error {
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

// growth shows what depends on the number of items. Each kill falls in the middle
// of writes, so that there is a log to replay.
func (s *session) growth() error {
	s.printf("\n| -m | Items | Disk once settled | Peak memory | Ready after kill -9 |\n|--:|--:|--:|--:|--:|\n")
	return cmp.Or(s.growthWithin("256"), s.growthWithin("64"))
}

func (s *session) growthWithin(budget string) error {
	for _, keys := range []int{s.scaled(500_000), s.scaled(5_000_000)} {
		err := s.withCairn(keys, 100, func(p *process, _ *client.Client) (err error) {
			disk, _ := strconv.Atoi(load.Stats(p.address)["disk_bytes"])
			mixed := spec(load.Mixed, 16, data(keys, 100))
			mixed.Duration = 2 * s.Duration
			starts, memory := make([]time.Duration, s.Rounds), 0
			for i := range starts {
				mixed.Address = p.address
				_, err = load.Run(s.ctx, mixed)
				memory = max(memory, p.peakMemory())
				if p.kill(); err != nil {
					return err
				}
				if p, err = s.startCairn("alone", "-m", budget); err != nil {
					return err
				}
				starts[i] = p.ready
			}
			p.kill()
			s.printf("| %s | %d | %d MiB | %d MiB | %.0f ms |\n", budget, keys, disk>>20, memory, median(starts, func(_ int, d time.Duration) float64 { return d.Seconds() * 1000 }))
			return nil
		}, "-m", budget)
		if err != nil {
			return err
		}
	}
	return nil
}
