// Package compare runs Cairn beside other servers, and prints tables.
//
// A machine's speed drifts, so the servers take turns within each round, and a
// ratio is the median of the rounds' ratios.
package compare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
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
	Out              io.Writer
}

type session struct {
	Config
	ctx    context.Context
	build  string               // the name of the binary in Cairn
	filled map[string]load.Spec // by address
	bars   []bar
}

// Run makes the comparison.
func Run(ctx context.Context, c Config) (err error) {
	if c.Rounds < 1 || c.Duration <= 0 || c.Scale <= 0 || c.Warm <= 0 {
		return errors.New("rounds, time, scale and warm must be above 0")
	}
	if c.Dir, err = os.MkdirTemp(c.Dir, "bench"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(c.Dir)) }()
	s := &session{Config: c, ctx: ctx, build: cairn, filled: map[string]load.Spec{}}
	if err := s.sideBySide(); err != nil {
		return err
	}
	if err := s.caches(); err != nil {
		return err
	}
	if err := s.cairnAlone(); err != nil || c.Chart == "" {
		return err
	}
	return os.WriteFile(c.Chart, chart(s.bars), 0o644)
}

func (s *session) printf(format string, args ...any) { _, _ = fmt.Fprintf(s.Out, format, args...) }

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

// inTurn returns the indexes below n, starting one further on in each round.
func inTurn(round, n int) []int {
	order := make([]int, n)
	for i := range order {
		order[i] = (i + round) % n
	}
	return order
}

func (s *session) sideBySide() error {
	chosen := slices.DeleteFunc(rows(), func(r row) bool { return !s.Only.MatchString(r.name) })
	if len(chosen) == 0 {
		return nil
	}
	servers := maps.Clone(s.Peers)
	for _, b := range s.builds() {
		for name, flags := range map[string][]string{b.build: nil, b.build + noSync: {"-N"}} {
			p, err := b.startCairn(name, flags...)
			if err != nil {
				return err
			}
			defer p.discard()
			servers[name] = p.address
		}
	}
	if s.Memcached != "" {
		p, err := s.startMemcached("-m", "256")
		if err != nil {
			return err
		}
		defer p.kill()
		servers[memcached+"-"+load.Stats(p.address)["version"]] = p.address
	}
	s.printf("| Work | Server | k items/s | Spread | p50 | p99 | p99.9 | CPU/item | Cairn's ratio |\n|---|---|--:|--:|--:|--:|--:|--:|--:|\n")
	for _, r := range chosen {
		if err := s.compare(r, servers); err != nil {
			return fmt.Errorf("%s: %w", r.name, err)
		}
	}
	return nil
}

func (s *session) fill(address string, spec load.Spec) error {
	content := load.Spec{Keys: spec.Keys, ValueSize: spec.ValueSize, JSON: spec.JSON}
	if s.filled[address] == content {
		return nil
	}
	s.filled[address] = content
	if err := load.Fill(s.ctx, address, content); err != nil {
		return err
	}
	// Work that the filling left must not fall into anyone's runs.
	return s.settle(address)
}

// settle waits, for a minute at most, until a server is using little CPU.
func (s *session) settle(address string) error {
	for range 120 {
		before := load.CPU(address)
		if time.Sleep(min(s.Duration, 500*time.Millisecond)); load.CPU(address)-before < 50*time.Millisecond {
			break
		}
	}
	return s.ctx.Err()
}

func (s *session) compare(r row, servers map[string]string) error {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(servers)), func(name string) bool { return !r.includes(name) })
	first := slices.IndexFunc(names, func(name string) bool { return kindOf(name) == cairn })
	names[0], names[first] = names[first], names[0]
	r.spec.Keys, r.spec.Duration = s.scaled(r.spec.Keys), s.Duration
	results := map[string][]*load.Result{}
	for _, name := range names {
		if err := s.fill(servers[name], r.spec); err != nil {
			return err
		}
	}
	for round := -1; round < s.Rounds; round++ { // the first warms them up
		for _, i := range inTurn(round+1, len(names)) {
			name := names[i]
			r.spec.Address = servers[name]
			result, err := load.Run(s.ctx, r.spec)
			if err := errors.Join(err, s.ctx.Err()); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			if round >= 0 {
				results[name] = append(results[name], result)
			}
		}
	}
	ours := results[names[0]]
	for i, name := range names {
		label, ratio := r.name, ""
		if i > 0 {
			x := median(ours, func(round int, r *load.Result) float64 { return r.Throughput() / results[name][round].Throughput() })
			label, ratio = "", fmt.Sprintf("%.2f", x)
			if r.against != "" && kindOf(name) == r.against {
				s.bars = append(s.bars, bar{r.name, name, x})
			}
		}
		s.printf("| %s | %s | %s | %s |\n", label, name, summary(results[name]), ratio)
	}
	return nil
}

// kindOf returns a server's name without any version.
func kindOf(name string) string {
	kind, _, _ := strings.Cut(name, "-")
	return kind
}

func median[T any](all []T, measure func(int, T) float64) float64 {
	values := make([]float64, len(all))
	for i, v := range all {
		values[i] = measure(i, v)
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// summary gives medians, and the range of the throughputs as a share of theirs.
func summary(results []*load.Result) string {
	rate := median(results, func(_ int, r *load.Result) float64 { return r.Throughput() })
	low, high := rate, rate
	for _, r := range results {
		low, high = min(low, r.Throughput()), max(high, r.Throughput())
	}
	text := fmt.Sprintf("%.1f | %.0f%%", rate/1000, 100*(high-low)/rate)
	for _, q := range []float64{0.5, 0.99, 0.999} {
		text += fmt.Sprintf(" | %.2f ms", median(results, func(_ int, r *load.Result) float64 { return r.Latency.Quantile(q).Seconds() * 1000 }))
	}
	return text + fmt.Sprintf(" | %.1f µs", median(results, func(_ int, r *load.Result) float64 { return r.CPUPerItem().Seconds() * 1e6 }))
}
