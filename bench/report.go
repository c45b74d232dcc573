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
	ratio := func(c *benchCase) string {
		if base := findCase(cases, c.base); base != nil && c.pid != 0 {
			return describeRatio(c.cpu, base.cpu) + " of `" + c.base + "`"
		}
		return ""
	}
	fmt.Fprintln(out, "\n| The whole path | CPU for a request | Of it, Envoy's | Ratio (quartiles) | Core busy | Requests/s | p50 | p99 |\n|---|--:|--:|---|--:|--:|--:|--:|")
	for _, c := range cases {
		if c.envoy != nil {
			fmt.Fprintf(out, "| %s (`%s`) | %.1f µs | %.1f µs | %s | %.0f%% | %s |\n", c.title, c.key, c.cpu.mean(), c.envoyCPU.mean(), ratio(c), 100*c.busy.median(), c.speeds())
		}
	}
	fmt.Fprintln(out, "\n| The server alone | CPU for a check | Ratio (quartiles) | Checks/s | p50 | p99 | Peak memory | Of it, not the program's file |\n|---|--:|---|--:|--:|--:|--:|--:|")
	for _, c := range cases {
		if c.envoy == nil {
			fmt.Fprintf(out, "| %s (`%s`) | %s | %s | %s | %s | %s |\n", c.title, c.key, figure(c.cpu.mean(), "%.1f µs"), ratio(c), c.speeds(),
				figure(c.peakMemory, "%.0f MB"), figure(c.peakMemory-c.mappedMemory, "%.0f MB"))
		}
	}
	fmt.Fprintln(out)
	for few, full := range map[string]string{"certificate": "uncached", "rsa": "rsa-uncached"} {
		if few, full := findCase(cases, few), findCase(cases, full); few != nil && full != nil {
			fmt.Fprintf(out, "From `%s` to `%s`, each further remembered caller took %.1f kB of resident memory.\n",
				few.key, full.key, 1000*(full.peakMemory-few.peakMemory)/(cachedCallers-callers))
		}
	}
}

// cachedCallers is the default of limits.cached_callers.
const cachedCallers = 10_000

func (f *figures) speeds() string {
	return fmt.Sprintf("%.0f | %.2f ms | %.2f ms", f.peak.median(), f.p50.median()/1000, f.p99.median()/1000)
}

// figure leaves out what could not be measured.
func figure(value float64, format string) string {
	if value == 0 {
		return ""
	}
	return fmt.Sprintf(format, value)
}

// describeRatio gives the ratio of two means, and how it spread from round to round.
func describeRatio(values, base series) string {
	ratios := values.over(base)
	return fmt.Sprintf("%.2f (%.2f–%.2f)", values.mean()/base.mean(), ratios.quartile(1), ratios.quartile(3))
}

// drawChart draws the whole path as bars of Envoy's CPU and the server's, in SVG.
func drawChart(cases []*benchCase) []byte {
	const width, labels, bars, row, top, envoyColour, serverColour = 760, 220, 470, 30, 72, "#afb8c1", "#0969da"
	cases = slices.DeleteFunc(slices.Clone(cases), func(c *benchCase) bool { return c.envoy == nil })
	longest := 0.0
	for _, c := range cases {
		longest = max(longest, c.cpu.mean())
	}
	var svg bytes.Buffer
	box := func(x float64, y int, length float64, colour string) {
		fmt.Fprintf(&svg, `<rect x="%.0f" y="%d" width="%.0f" height="20" fill="%s"/>`, x, y, length, colour)
	}
	label := func(x float64, y int, anchor, text string) {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%d" text-anchor="%s">%s</text>`+"\n", x, y+15, anchor, html.EscapeString(text))
	}
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="14" fill="#1f2328">`+"\n", width, top+row*len(cases)+10)
	fmt.Fprintln(&svg, `<rect width="100%" height="100%" fill="#fff"/><text x="16" y="26" font-weight="bold">CPU for one request, in microseconds; less is better</text>`)
	box(labels, 38, 20, envoyColour)
	label(labels+26, 38, "start", "Envoy")
	box(labels+90, 38, 20, serverColour)
	label(labels+116, 38, "start", "Authorization server")
	for i, c := range cases {
		y, whole := top+row*i, bars*c.cpu.mean()/longest
		label(labels-10, y, "end", c.title)
		box(labels, y, whole, serverColour)
		box(labels, y, bars*c.envoyCPU.mean()/longest, envoyColour)
		label(labels+8+whole, y, "start", fmt.Sprintf("%.0f", c.cpu.mean()))
	}
	fmt.Fprintln(&svg, "</svg>")
	return svg.Bytes()
}
