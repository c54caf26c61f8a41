package cli

import (
	"fmt"
	"io"
	"sync"
	"time"
)

const progressEvery = 200 * time.Millisecond

// progress keeps one line up to date on a terminal, and is silent elsewhere.
type progress struct {
	terminal io.Writer // nil if there is none

	mu      sync.Mutex
	bytes   map[string]int64
	totals  map[string]int64 // of the phases for which that is known
	shownAt time.Time
}

func newProgress(w io.Writer) *progress {
	p := &progress{bytes: map[string]int64{}, totals: map[string]int64{}}
	if isTerminal(w) {
		p.terminal = w
	}
	return p
}

func (p *progress) begin(phase string, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.bytes[phase], p.totals[phase] = 0, total
}

func (p *progress) add(phase string, bytes int64) {
	if p.terminal == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bytes[phase] += bytes; time.Since(p.shownAt) >= progressEvery {
		p.shownAt = time.Now()
		line := phase + ": " + formatBytes(p.bytes[phase])
		if total := p.totals[phase]; total > 0 {
			line += " of " + formatBytes(total)
		}
		p.show(line)
	}
}

func (p *progress) in(phase string) func(int64) { return func(bytes int64) { p.add(phase, bytes) } }

// clear makes way for the result.
func (p *progress) clear() {
	if p.terminal != nil {
		p.show("")
	}
}

func (p *progress) show(line string) { _, _ = fmt.Fprint(p.terminal, "\r\x1b[K", line) }

// clearing writes after taking the line of progress away.
type clearing struct {
	progress *progress
	to       io.Writer
}

func (c clearing) Write(p []byte) (int, error) {
	c.progress.clear()
	return c.to.Write(p)
}

func formatBytes(n int64) string {
	if n < 1024 {
		return plural(uint64(n), "byte")
	}
	size, unit := float64(n)/1024, 0
	for ; size >= 1024; size /= 1024 {
		unit++
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
}

func describeItems(items, bytes uint64) string {
	return plural(items, "item") + ", " + plural(bytes, "byte")
}
