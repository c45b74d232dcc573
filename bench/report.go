package main

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"slices"
)

// printTables writes the results as Markdown.
func printTables(out io.Writer, cases []*benchCase) {
	fmt.Fprintln(out, "\n| Direct | CPU per check | Ratio (quartiles) | Checks/s | Open loop | p50 | p99 | Peak memory | Of it, not the program's file |\n|---|--:|---|--:|--:|--:|--:|--:|--:|")
	for _, c := range cases {
		ratio := ""
		if at := slices.IndexFunc(cases, func(base *benchCase) bool { return base.key == c.base }); at >= 0 && c.pid != 0 {
			ratio = describeRatio(c.direct.cpu, cases[at].direct.cpu, series.mean) + " of " + c.base
		}
		fmt.Fprintf(out, "| %s (`%s`) | %s | %s | %s | %s | %s |\n", c.title, c.key, figure(c.direct.cpu.mean(), "%.1f µs"), ratio, c.direct.speeds(),
			figure(c.peakMemory, "%.0f MB"), figure(c.peakMemory-c.mappedMemory, "%.0f MB"))
	}
	if floor := cases[0].envoy; floor != nil {
		fmt.Fprintln(out, "\n| Through Envoy | CPU per check | Requests/s | Open loop | p50 | p99 | p99 ÷ floor's (quartiles) |\n|---|--:|--:|--:|--:|--:|---|")
		for _, c := range cases {
			if c.envoy != nil {
				fmt.Fprintf(out, "| %s | %s | %s | %s |\n", c.title, figure(c.envoy.cpu.mean(), "%.1f µs"), c.envoy.speeds(), describeRatio(c.envoy.p99, floor.p99, series.median))
			}
		}
	}
	fmt.Fprintln(out)
}

func (p *path) speeds() string {
	return fmt.Sprintf("%.0f | %.0f/s | %.2f ms | %.2f ms", p.peak.median(), p.rate, p.p50.median()/1000, p.p99.median()/1000)
}

// figure leaves out what could not be measured.
func figure(value float64, format string) string {
	if value == 0 {
		return ""
	}
	return fmt.Sprintf(format, value)
}

// describeRatio gives the ratio of two typical values, and how it spread from round to round.
func describeRatio(values, base series, typical func(series) float64) string {
	ratios := values.over(base)
	return fmt.Sprintf("%.2f (%.2f–%.2f)", typical(values)/typical(base), ratios.quartile(1), ratios.quartile(3))
}

// drawChart draws CPU per check as bars, in SVG.
func drawChart(cases []*benchCase) []byte {
	const width, labels, bars, row, top = 820, 330, 400, 30, 46
	cases = slices.DeleteFunc(slices.Clone(cases), func(c *benchCase) bool { return c.pid == 0 })
	longest := 0.0
	for _, c := range cases {
		longest = max(longest, c.direct.cpu.mean())
	}
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="14" fill="#1f2328">`+"\n", width, top+row*len(cases)+10)
	fmt.Fprintln(&svg, `<rect width="100%" height="100%" fill="#fff"/><text x="16" y="26" font-weight="bold">Server CPU per check, in microseconds; less is better</text>`)
	for i, c := range cases {
		cpu, y, colour := c.direct.cpu.mean(), top+row*i, "#8c959f"
		if c.keyway != nil {
			colour = "#0969da"
		}
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="20" fill="%s"/><text x="%.0f" y="%[2]d">%.0[9]f</text>`+"\n",
			labels-10, y+15, html.EscapeString(c.title), labels, y, bars*cpu/longest, colour, labels+8+bars*cpu/longest, cpu)
	}
	fmt.Fprintln(&svg, "</svg>")
	return svg.Bytes()
}
