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

	"github.com/cairn-kv/cairn/bench/internal/load"
	"github.com/cairn-kv/cairn/protocol/client"
)

// cairnAlone measures what has no peer, against Cairn itself.
func (s *session) cairnAlone() {
	for _, part := range []struct {
		name string
		run  func(*session)
	}{
		{"ranges", (*session).ranges}, {"counters", (*session).counters}, {"background", eachBuild((*session).background)},
		{"scan", eachBuild((*session).scan)}, {"growth", (*session).growth}, {"churn", eachBuild((*session).churn)},
		{"group", eachBuild((*session).group)}, {"archive", (*session).archive},
	} {
		if s.Only.MatchString(part.name) {
			part.run(s.at(part.name))
		}
	}
}

// eachBuild runs a part for one build after the other. It is for the parts that
// carry their own yardstick, or whose server cannot wait for its turn.
func eachBuild(part func(*session)) func(*session) {
	return func(s *session) {
		for _, b := range s.builds() {
			if s.Baseline != "" {
				fmt.Printf("\n%s:\n", b.build)
			}
			part(b.at(b.build))
		}
	}
}

// background measures gets at half of the most that the server can do, while it
// does something else over and over.
func (s *session) background() {
	p := s.startCairn("alone")
	defer p.discard()
	s.fill(p.address, smallItems(s.scaled(1_100_000)))
	gets := spec(load.Get, 1, data(s.scaled(100_000), 100))
	// The gets use the first keys, and the rest are the large range.
	rest := client.Range{Start: fmt.Sprintf("%s%09d", load.KeyPrefix, gets.Keys)}
	s.must(load.Fill(s.ctx, p.address, gets))
	gets.Rate = s.run(p.address, gets, s.Duration).Throughput() / 2
	fmt.Printf("\n| get at %.0f a second, during | p99 | Quiet p99 | Ratio |\n|---|--:|--:|--:|\n", gets.Rate)
	during := func(name string, job func() error) {
		busy, quiet := make(series, s.Rounds), make(series, s.Rounds)
		for round := range s.Rounds {
			busy[round] = s.p99Beside(p, gets, job)
			quiet[round] = s.p99Beside(p, gets, nil)
		}
		fmt.Printf("| %s | %.2f ms | %.2f ms | %.1f |\n", name, busy.median(), quiet.median(), busy.over(quiet))
	}
	during("a backup", func() error {
		dest := filepath.Join(s.Dir, "backup")
		err := exec.CommandContext(s.ctx, s.Cairn, "backup", "-H", p.dir, dest).Run()
		return errors.Join(err, os.RemoveAll(dest))
	})
	during("a full-speed crawl", func() error {
		_, err := load.Command(p.address, "db_compact")
		return err
	})
	during("an rset", func() error {
		_, err := p.client.RangeSet(rest, make([]byte, 100), 0, 0).Run(s.ctx)
		return err
	})
}

// p99Beside is in milliseconds.
func (s *session) p99Beside(p *process, gets load.Spec, job func() error) float64 {
	running, stop := context.WithCancel(s.ctx)
	done := make(chan error, 1)
	go func() {
		var err error
		for job != nil && err == nil && running.Err() == nil {
			err = job()
		}
		done <- err
	}()
	gets.Address, gets.Duration = p.address, s.Duration
	result, err := load.Run(s.ctx, gets)
	stop()
	s.must(cmp.Or(err, <-done))
	s.awaitIdle(p.address)
	return result.Latency.Quantile(0.99).Seconds() * 1000
}

// scan measures what is left of a set of hot keys after every other key has been read once.
func (s *session) scan() {
	hot, all := spec(load.Get, 16, data(s.scaled(100_000), 100)), spec(load.Get, 16, data(s.scaled(3_000_000), 100))
	p := s.startCairn("alone")
	defer p.discard()
	s.fill(p.address, all)
	fmt.Printf("\n| Gets of %d keys that the hot tier answers | Before | After a get of each of %d |\n|---|--:|--:|\n| Share |", hot.Keys, all.Keys)
	for _, before := range [][]load.Spec{slices.Repeat([]load.Spec{hot}, 8), {all}} {
		for _, work := range before {
			s.run(p.address, work, 0)
		}
		_, err := load.Command(p.address, "stats reset")
		s.must(err)
		s.run(p.address, hot, 0)
		fmt.Printf(" %.0f%% |", 100*load.Sum(p.address, "hot_hits")/float64(hot.Keys))
	}
	fmt.Println()
}

// printRates runs each row on each server in turn, and compares each server with the first. One more
// round comes first, to fill the hot tiers. servers is called before each round.
func (s *session) printRates(servers func() []*process, rows ...row) {
	for _, r := range rows {
		rates := map[int]series{} // by the server's place
		for range 1 + s.Rounds {
			for i, p := range servers() {
				result := s.run(p.address, r.spec, s.Duration)
				rates[i] = append(rates[i], result.Throughput()/1000)
			}
		}
		first := rates[0][1:]
		fmt.Printf("| %s | %.2f", r.name, first.median())
		for i := 1; i < len(rates); i++ {
			other := rates[i][1:]
			fmt.Printf(" | %.2f | %.2f", other.median(), other.over(first))
		}
		fmt.Println(" |")
	}
}
