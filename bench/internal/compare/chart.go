package compare

import (
	"fmt"
	"html"
	"math"
)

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
