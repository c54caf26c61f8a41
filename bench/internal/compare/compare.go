// Package compare runs Cairn beside other servers, and prints tables.
//
// A machine's speed drifts, so the servers take turns within each round, and a
// ratio is the median of the rounds' ratios.
//
// Any failure ends the whole comparison. So its steps return no errors: they call
// session.must, which stops them as t.Fatal stops a test.
package compare

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"regexp"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// Config describes a comparison.
type Config struct {
	Cairn, Memcached string            // binaries
	Baseline         string            // a second binary of Cairn to set beside the first, if any
	Peers            map[string]string // addresses by name
	Dir              string
	Rounds           int
	Duration         time.Duration
	Scale            float64
	Warm             float64 // requests that warm a cache, for each item that its cap holds
	Only             *regexp.Regexp
	Chart            string
}

type session struct {
	Config
	ctx    context.Context
	build  string               // the name of the binary in Cairn
	filled map[string]load.Spec // by address

	step    string // what it is doing, with which the message of a failure begins
	failure *error
}

// Run makes the comparison.
func Run(ctx context.Context, c Config) error {
	if c.Rounds < 1 || c.Duration <= 0 || c.Scale <= 0 || c.Warm <= 0 {
		return errors.New("rounds, time, scale and warm must be above 0")
	}
	return inSession(ctx, c, func(s *session) {
		bars := s.sideBySide()
		s.caches()
		s.cairnAlone()
		if s.Chart != "" {
			s.must(os.WriteFile(s.Chart, chart(bars), 0o644))
		}
	})
}

// inSession gives work a directory of its own within c.Dir, which it then removes. It returns what must was given.
func inSession(ctx context.Context, c Config, work func(*session)) (err error) {
	if c.Dir, err = os.MkdirTemp(c.Dir, "bench"); err != nil {
		return err
	}
	s := &session{Config: c, ctx: ctx, build: cairn, filled: map[string]load.Spec{}, failure: &err}
	var worker sync.WaitGroup
	worker.Go(func() { work(s) })
	worker.Wait()
	return errors.Join(err, os.RemoveAll(c.Dir))
}

// must ends the session if err is not nil. Deferred calls still run, and so stop the
// servers. It may be called only on the session's own goroutine.
func (s *session) must(err error) {
	if err != nil {
		*s.failure = fmt.Errorf("%s%w", s.step, err)
		runtime.Goexit()
	}
}

// at returns a session whose failures name one more step.
func (s *session) at(step string) *session {
	inner := *s
	inner.step += step + ": "
	return &inner
}

func (s *session) scaled(keys int) int { return max(100, int(float64(keys)*s.Scale)) }

// builds returns a session for each binary of Cairn, the one under test first.
func (s *session) builds() []*session {
	if s.Baseline == "" {
		return []*session{s}
	}
	second := *s
	second.Cairn, second.build = s.Baseline, baseline
	return []*session{s, &second}
}

// inTurn returns the indexes below n for one round after another. Each round starts one further on.
func inTurn(rounds, n int) (order []int) {
	for round := range rounds {
		for i := range n {
			order = append(order, (i+round)%n)
		}
	}
	return order
}

// fill waits for the work that the filling leaves, which must not fall into anyone's runs.
func (s *session) fill(address string, content load.Spec) {
	s.must(load.Fill(s.ctx, address, content))
	s.awaitIdle(address)
}

// run gives a server some work, for the given time or else once through the keys.
func (s *session) run(address string, work load.Spec, d time.Duration) *load.Result {
	work.Address, work.Duration = address, d
	result, err := load.Run(s.ctx, work)
	s.must(errors.Join(err, s.ctx.Err()))
	return result
}

// awaitIdle waits, for a minute at most, until a server is using little CPU.
func (s *session) awaitIdle(address string) {
	for range 120 {
		before := load.CPU(address)
		time.Sleep(min(s.Duration, 500*time.Millisecond))
		if load.CPU(address)-before < 50*time.Millisecond {
			break
		}
	}
	s.must(s.ctx.Err())
}

// await waits until done returns true, and fails with the given message after a minute.
func (s *session) await(failure string, done func() bool) {
	for start := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > time.Minute || s.ctx.Err() != nil {
			s.must(errors.New(failure))
		}
	}
}

func (s *session) sideBySide() (bars []bar) {
	chosen := slices.DeleteFunc(rows(), func(r row) bool { return !s.Only.MatchString(r.name) })
	if len(chosen) == 0 {
		return nil
	}
	servers := maps.Clone(s.Peers)
	for _, b := range s.builds() {
		for name, flags := range map[string][]string{b.build: nil, b.build + noSync: {"-N"}} {
			p := b.startCairn(name, flags...)
			defer p.discard()
			servers[name] = p.address
		}
	}
	if s.Memcached != "" {
		p := s.startMemcached("", "-m", "256")
		defer p.kill()
		servers[memcached+"-"+load.Stats(p.address)["version"]] = p.address
	}
	fmt.Printf("| Work | Server | k items/s | Spread | p50 | p99 | p99.9 | CPU/item | Cairn's ratio |\n|---|---|--:|--:|--:|--:|--:|--:|--:|\n")
	for _, r := range chosen {
		bars = append(bars, s.at(r.name).compare(r, servers)...)
	}
	return bars
}

// compare prints a row, and returns what the chart shows of it.
func (s *session) compare(r row, servers map[string]string) (bars []bar) {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(servers)), func(name string) bool { return !r.includes(name) })
	first := slices.IndexFunc(names, func(name string) bool { return kindOf(name) == cairn })
	names[0], names[first] = names[first], names[0]
	r.spec.Keys = s.scaled(r.spec.Keys)
	content := load.Spec{Keys: r.spec.Keys, ValueSize: r.spec.ValueSize, JSON: r.spec.JSON}
	for _, name := range names {
		if address := servers[name]; s.filled[address] != content {
			s.fill(address, content)
			s.filled[address] = content
		}
	}
	results := make([]runs, len(names))
	for _, i := range inTurn(1+s.Rounds, len(names)) {
		result := s.at(names[i]).run(servers[names[i]], r.spec, s.Duration)
		results[i] = append(results[i], result)
	}
	ours := results[0][1:] // the first round only warms the servers up
	fmt.Printf("| %s | %s | %s |  |\n", r.name, names[0], ours.summary())
	for i := 1; i < len(names); i++ {
		theirs := results[i][1:]
		ratio := ours.rates().over(theirs.rates())
		if r.against != "" && kindOf(names[i]) == r.against {
			bars = append(bars, bar{r.name, names[i], ratio})
		}
		fmt.Printf("|  | %s | %s | %.2f |\n", names[i], theirs.summary(), ratio)
	}
	return bars
}
