package cli

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyway/keyway/internal/access/probe"
	"github.com/keyway/keyway/internal/base/reason"
	"github.com/keyway/keyway/internal/decision"
	"github.com/keyway/keyway/internal/server"
)

// explanation is the JSON form of explain.
type explanation struct {
	Allowed bool              `json:"allowed"`
	Status  int               `json:"status"`
	Reason  string            `json:"reason"`
	Shadow  bool              `json:"shadow,omitempty"`
	Headers map[string]string `json:"headers"`
	Steps   []decision.Step   `json:"steps"`
}

func explainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain METHOD URL-OR-PATH",
		Short: "Decide one request, step by step",
		Long: "Decide one request with the server's own code, and show what each stage found. At a stage that fails, say why and what to change. " +
			"It writes nothing, and works beside a running server. Exit 0 if the request is allowed, 1 if it is denied.",
		Example: "  keyway explain --cert alex.pem -H 'X-Project-Id: shop' GET /v1/shop/orders/7",
		Args:    operands("METHOD", "URL-OR-PATH"),
	}
	configFile, asJSON := addConfigFlag(cmd), addJSONFlag(cmd)
	var asked probe.Request
	flags := cmd.Flags()
	flags.StringVar(&asked.CertFile, "cert", "", "the client's certificate, as a PEM or DER `FILE`")
	flags.StringVar(&asked.XFCC, "xfcc", "", "the X-Forwarded-Client-Cert header as `TEXT`, in place of --cert")
	flags.StringArrayVarP(&asked.Headers, "header", "H", nil, "a request header, as `'NAME: VALUE'`; repeatable")
	flags.StringVarP(&asked.Body, "data", "d", "", "the request's body, as `TEXT` or @FILE")
	flags.StringVar(&asked.Service, "service", "", "the `NAME` that Envoy's route gives as the context extension \"service\"")
	flags.StringVar(&asked.Source, "source", "", "the `PRINCIPAL` of Envoy's direct peer")
	flags.StringVar(&asked.SourceAddress, "source-address", "", "the `IP` address that connects to Envoy, such as a load balancer's")
	flags.StringVar(&asked.Destination, "destination", "", "the `PRINCIPAL` of Envoy's own certificate")
	cmd.MarkFlagsMutuallyExclusive("cert", "xfcc")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		settings, err := configFile.load()
		if err != nil {
			return err
		}
		asked.Method, asked.Target = args[0], args[1]
		request, err := asked.Build(settings)
		if err != nil {
			return err
		}
		engine, err := server.Offline(cmd.Context(), settings)
		if err != nil {
			return err
		}
		result := newExplanation(engine.Explain(cmd.Context(), request, time.Now()))
		if *asJSON {
			err = printJSON(cmd.OutOrStdout(), result)
		} else {
			err = result.print(cmd.OutOrStdout())
		}
		if err == nil && !result.Allowed && result.Reason != reason.Preflight.Name {
			return errDenied
		}
		return err
	}
	return cmd
}

func newExplanation(outcome decision.Outcome, steps []decision.Step) explanation {
	e := explanation{
		Allowed: outcome.Allowed, Status: outcome.Status, Reason: outcome.Reason, Shadow: outcome.Shadow,
		Headers: map[string]string{}, Steps: steps,
	}
	if e.Allowed {
		e.Status = http.StatusOK
	}
	for _, header := range outcome.Headers() {
		name := strings.ToLower(header.Name)
		if earlier, repeated := e.Headers[name]; repeated {
			header.Value = earlier + "," + header.Value
		}
		e.Headers[name] = header.Value
	}
	return e
}

func (e explanation) print(out io.Writer) error {
	var text strings.Builder
	for _, step := range e.Steps {
		mark := "ok"
		if !step.OK {
			mark = "FAIL"
		}
		fmt.Fprintf(&text, "%-4s  %-11s  %s\n", mark, step.Stage, printable(step.Result))
		for _, note := range step.Notes {
			fmt.Fprintf(&text, "%21s%s\n", "", printable(note))
		}
	}
	switch {
	case e.Shadow:
		fmt.Fprintf(&text, "\nALLOWED, in shadow mode only: it would be denied (%s)\n", e.Reason)
	case e.Allowed:
		fmt.Fprintf(&text, "\nALLOWED (%s)\n", e.Reason)
	case e.Reason == reason.Preflight.Name:
		fmt.Fprintf(&text, "\nANSWERED with %d (%s)\n", e.Status, e.Reason)
	default:
		fmt.Fprintf(&text, "\nDENIED with %d (%s)\n", e.Status, e.Reason)
	}
	for _, name := range slices.Sorted(maps.Keys(e.Headers)) {
		if e.Allowed || name != "content-type" {
			fmt.Fprintf(&text, "  %s: %s\n", name, e.Headers[name])
		}
	}
	_, err := io.WriteString(out, text.String())
	return err
}
