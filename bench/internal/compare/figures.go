package compare

import (
	"fmt"
	"html"
	"math"
	"slices"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// series holds one figure for each round.
type series []float64

func (s series) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// over returns the median of the rounds' ratios.
func (s series) over(other series) float64 {
	ratios := make(series, len(s))
	for round := range s {
		ratios[round] = s[round] / other[round]
	}
	return ratios.median()
}

// runs holds one server's result for each round.
type runs []*load.Result

func (all runs) each(figure func(*load.Result) float64) (s series) {
	for _, r := range all {
		s = append(s, figure(r))
	}
	return s
}

func (all runs) rates() series { return all.each((*load.Result).Throughput) }

// summary gives medians, and the range of the throughputs as a share of theirs.
func (all runs) summary() string {
	rates := all.rates()
	text := fmt.Sprintf("%.1f | %.0f%%", rates.median()/1000, 100*(slices.Max(rates)-slices.Min(rates))/rates.median())
	for _, q := range []float64{0.5, 0.99, 0.999} {
		text += fmt.Sprintf(" | %.2f ms", all.each(func(r *load.Result) float64 { return r.Latency.Quantile(q).Seconds() * 1000 }).median())
	}
	return text + fmt.Sprintf(" | %.1f µs", all.each(func(r *load.Result) float64 { return r.CPUPerItem().Seconds() * 1e6 }).median())
}

// bar is Cairn's throughput as a multiple of a peer's.
type bar struct {
	work, peer string
	ratio      float64
}

// chart draws the bars on a logarithmic scale, from the line where the two are equal.
func chart(bars []bar) []byte {
	const top, pitch, equal, perDoubling = 50, 24, 440, 45
	height := top + pitch*len(bars) + 10
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="800" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
<text x="10" y="24" font-size="15" font-weight="bold">Cairn's throughput as a multiple of the peer's (logarithmic scale)</text>
`, height)
	for i, b := range bars {
		y, end, colour := top+pitch*i, equal+perDoubling*math.Log2(b.ratio), "#2f6f9f"
		if kindOf(b.peer) == memcachedb {
			colour = "#c7772b"
		}
		svg = fmt.Appendf(svg, `<text x="10" y="%[1]d">%[2]s</text><text x="225" y="%[1]d" fill="%[4]s">%[3]s</text>`,
			y+13, html.EscapeString(b.work), html.EscapeString(b.peer), colour)
		svg = fmt.Appendf(svg, `<rect x="%.1f" y="%d" width="%.1f" height="17" fill="%s"/><text x="%.1f" y="%d">%.2f×</text>`+"\n",
			min(end, equal), y, math.Abs(end-equal), colour, max(end, equal)+6, y+13, b.ratio)
	}
	return fmt.Appendf(svg, `<path d="M%d %dV%d" stroke="black"/></svg>`+"\n", equal, top-8, height-8)
}
