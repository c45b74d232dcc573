package main

import (
	"encoding/json"
	"fmt"
	"strings"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql/parser"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
)

// series is a metric that a query reads, with the labels that it matches or groups by.
type series struct {
	Metric string   `json:"metric"`
	Labels []string `json:"labels"`
}

func queriedSeries(object runtime.Object) ([]series, error) {
	queries, err := queriesOf(object)
	if err != nil {
		return nil, err
	}
	var all []series
	for _, query := range queries {
		expression, err := parser.NewParser(parser.Options{}).ParseExpr(strings.ReplaceAll(query, "$__rate_interval", "5m"))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", query, err)
		}
		parser.Inspect(expression, func(node parser.Node, ancestors []parser.Node) error {
			if selector, isSelector := node.(*parser.VectorSelector); isSelector {
				all = append(all, series{Metric: selector.Name, Labels: labelsOf(selector, ancestors)})
			}
			return nil
		})
	}
	return all, nil
}

func labelsOf(selector *parser.VectorSelector, ancestors []parser.Node) []string {
	var names []string
	for _, matcher := range selector.LabelMatchers {
		if matcher.Name != labels.MetricName {
			names = append(names, matcher.Name)
		}
	}
	for _, ancestor := range ancestors {
		if aggregate, isAggregate := ancestor.(*parser.AggregateExpr); isAggregate {
			names = append(names, aggregate.Grouping...)
		}
	}
	return names
}

func queriesOf(object runtime.Object) ([]string, error) {
	var queries []string
	switch object := object.(type) {
	case *monitoring.PrometheusRule:
		for _, group := range object.Spec.Groups {
			for _, rule := range group.Rules {
				queries = append(queries, rule.Expr.String())
			}
		}
	case *corev1.ConfigMap:
		if object.Labels["grafana_dashboard"] == "" {
			break
		}
		for name, text := range object.Data {
			var dashboard struct {
				Panels []struct{ Targets []struct{ Expr string } }
			}
			if err := json.Unmarshal([]byte(text), &dashboard); err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
			for _, panel := range dashboard.Panels {
				for _, target := range panel.Targets {
					queries = append(queries, target.Expr)
				}
			}
		}
	}
	return queries, nil
}
