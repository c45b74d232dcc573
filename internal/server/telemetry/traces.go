package telemetry

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"

	"github.com/keyway/keyway/extauthz"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/decision"
)

// tracer adds a span to each trace that Envoy sampled, and starts none of its own.
type tracer struct {
	provider *sdktrace.TracerProvider
	spans    trace.Tracer
}

func newTracer(ctx context.Context, settings config.Traces, log *slog.Logger) (*tracer, error) {
	options := []otlptracegrpc.Option{otlptracegrpc.WithEndpointURL(settings.URL)}
	if strings.HasPrefix(settings.URL, "https:") {
		tlsConfig, err := settings.TLS.Load()
		if err != nil {
			return nil, fmt.Errorf("telemetry.traces.tls: %w", err)
		}
		options = append(options, otlptracegrpc.WithTLSCredentials(credentials.NewTLS(tlsConfig)))
	}
	exporter, err := otlptracegrpc.New(ctx, options...)
	if err != nil {
		return nil, fmt.Errorf("telemetry.traces: %w", err)
	}
	service, err := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", "keyway")), resource.WithFromEnv())
	if err != nil {
		return nil, fmt.Errorf("telemetry.traces: %w", err)
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("cannot send traces", "error", err) }))
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(exporter, sdktrace.WithBatchTimeout(time.Second)),
		sdktrace.WithResource(service),
	)
	return &tracer{provider: provider, spans: provider.Tracer("keyway")}, nil
}

func (t *tracer) record(ctx context.Context, request *extauthz.Request, outcome *decision.Outcome, start time.Time, took time.Duration) {
	// Envoy names its span for the check in the call; in HTTP mode that is a header.
	parent := request.Header("traceparent")
	if sent := metadata.ValueFromIncomingContext(ctx, "traceparent"); len(sent) > 0 {
		parent = sent[0]
	}
	ctx = propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": parent})
	if !trace.SpanContextFromContext(ctx).IsSampled() {
		return
	}
	_, span := t.spans.Start(ctx, "keyway.check", trace.WithTimestamp(start), trace.WithSpanKind(trace.SpanKindServer), trace.WithAttributes(
		attribute.String("keyway.verdict", outcome.Verdict()), attribute.String("keyway.reason", outcome.Reason),
		attribute.String("keyway.service", outcome.Service), attribute.String("keyway.route", outcome.Route),
		attribute.String("keyway.rule", outcome.Rule),
	))
	if outcome.Caller != nil {
		span.SetAttributes(attribute.String("enduser.id", outcome.Caller.User.ID))
	}
	if outcome.Code.Status >= http.StatusInternalServerError {
		span.SetStatus(codes.Error, outcome.Reason)
	}
	span.End(trace.WithTimestamp(start.Add(took)))
}
