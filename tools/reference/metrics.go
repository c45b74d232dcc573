package main

import (
	"fmt"
	"slices"
	"strings"
)

// exporters are the processes that have metrics, each with the folder that defines them.
var exporters = []struct{ title, folder string }{
	{"A server", "internal/server/telemetry"},
	{"`keystone sync --watch`, on `keystone.metrics_listen`", "internal/keystone/mirror"},
}

const metricsIntro = "# Metrics\n\n" + generatedNote +
	"Look here when you build a dashboard or an alert. `curl http://127.0.0.1:9193/metrics` reads a server's. No label takes a value that a caller chooses.\n"

// metricsPage takes a metric's help to be the text that follows its name in the source.
func (s *source) metricsPage() string {
	var page strings.Builder
	page.WriteString(metricsIntro)
	served := s.servedNames()
	for _, exporter := range exporters {
		var rows [][]string
		for _, file := range s.packages[exporter.folder] {
			texts := textsIn(file)
			for i, name := range texts {
				if metricName.MatchString(name) {
					rows = append(rows, []string{"`" + name + "`", labelsOf(name, served), texts[i+1]})
				}
			}
		}
		slices.SortFunc(rows, slices.Compare)
		fmt.Fprintf(&page, "\n## %s\n\n", exporter.title)
		tableHead(&page, "Metric", "Labels", "Meaning")
		for _, cells := range rows {
			row(&page, cells...)
		}
	}
	return page.String()
}

func labelsOf(metric string, served []string) string {
	var labels []string
	for _, line := range served {
		if label, found := strings.CutPrefix(line, "metric "+metric+" label "); found && !slices.Contains(labels, "`"+label+"`") {
			labels = append(labels, "`"+label+"`")
		}
	}
	return strings.Join(labels, ", ")
}
