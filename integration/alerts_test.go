//go:build neighbours

package integration_test

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

// alertCase gives an alert series on which it fires, and series on which it must not.
// Each is "SERIES VALUES" in promtool's notation, with a sample a minute from time 0.
// It is judged after 90 minutes. Every series also gets the labels job and instance.
type alertCase struct {
	firing, quiet []string
	// labels are those that the alert has from its series, and as $value how its texts print that.
	labels string
}

const perServer = "job: keyway, instance: a"

// alertCases must have every alert of every alerts.yaml under manifests.
var alertCases = map[string]alertCase{
	"KeywayAbsent":         {[]string{"keyway_build_info 1x60"}, []string{"keyway_build_info 1x90"}, ""},
	"KeywayDirectoryStale": {[]string{"keyway_directory_current 1x80 0x10"}, []string{"keyway_directory_current 1x89 0"}, perServer},
	"KeywayDirectoryFallingBehind": {
		[]string{"keyway_directory_staleness_seconds 0x87 6 0 0", "keyway_directory_max_staleness_seconds 10x90"},
		[]string{"keyway_directory_staleness_seconds 4x90", "keyway_directory_max_staleness_seconds 10x90"}, perServer},
	"KeywayKeystoneCopyAging": {copyAged("480"), copyAged("420"), "job: keyway, domain: acme, $value: 8m 0s"},
	"KeywayKeystoneCopyStale": {copyAged("960"), copyAged("840"), "job: keyway, domain: acme, $value: 16m 0s"},
	"KeywayKeystoneRevocationsDelayed": {
		[]string{"keyway_keystone_notifications_connected 1x90", "keyway_keystone_revocations_current 1x80 0x10"},
		[]string{"keyway_keystone_notifications_connected 1x87 0x3", "keyway_keystone_revocations_current 1x90"}, perServer},
	"KeywayCannotDecide": {[]string{`keyway_checks_total{reason="overloaded"} 0+1x90`}, []string{`keyway_checks_total{reason="policy_denied"} 0+1x90`}, "job: keyway, reason: overloaded"},
	"KeywaySlow": {
		[]string{`keyway_check_duration_seconds_bucket{le="0.1"} 0+90x90`, `keyway_check_duration_seconds_bucket{le="1"} 0+100x90`, `keyway_check_duration_seconds_bucket{le="+Inf"} 0+100x90`},
		[]string{`keyway_check_duration_seconds_bucket{le="0.1"} 0+999x90`, `keyway_check_duration_seconds_bucket{le="1"} 0+1000x90`, `keyway_check_duration_seconds_bucket{le="+Inf"} 0+1000x90`},
		"job: keyway"},
	"KeywayReloadFailing": {[]string{"keyway_last_reload_successful 1x80 0x10"}, []string{"keyway_last_reload_successful 1x87 0x3"}, perServer},
	"KeywayBundleStale":   {[]string{"keyway_bundle_staleness_seconds 0+60x90"}, []string{"keyway_bundle_staleness_seconds 600x90"}, perServer},
	"KeywayCertificateExpiring": {
		[]string{`keyway_expiry_timestamp_seconds{kind="ca",name="Acme"} 1000000x90`},
		[]string{`keyway_expiry_timestamp_seconds{kind="ca",name="Acme"} 2000000x90`, `keyway_expiry_timestamp_seconds{kind="crl",name="Acme"} 1000000x90`},
		"job: keyway, kind: ca, name: Acme"},
	"KeywayCRLExpiring": {
		[]string{`keyway_expiry_timestamp_seconds{kind="crl",name="Acme"} 20000x90`}, []string{`keyway_expiry_timestamp_seconds{kind="crl",name="Acme"} 40000x90`},
		"job: keyway, name: Acme"},
	"KeywayDecisionLogDropping": {[]string{"keyway_decision_log_dropped_total 0+1x90"}, []string{"keyway_decision_log_dropped_total 7x90"}, perServer},
}

func copyAged(seconds string) []string {
	return []string{`keyway_keystone_copy_age_seconds{domain="acme"} ` + seconds + "x90", "keyway_keystone_max_age_seconds 900x90"}
}

type alertRule struct {
	Alert               string
	Labels, Annotations map[string]string
}

// promtoolTests writes the case in promtool's form. The expected texts are the
// rule's own, with each label filled in, so one that the alert lacks is an error.
func (c alertCase) promtoolTests(rule alertRule) []any {
	labels := map[string]string{}
	Expect(yaml.Unmarshal([]byte("{"+c.labels+"}"), &labels)).To(Succeed())
	value := labels["$value"]
	delete(labels, "$value")
	maps.Copy(labels, rule.Labels)
	annotations := map[string]string{}
	for name, text := range rule.Annotations {
		text = regexp.MustCompile(`{{ \$value.*?}}`).ReplaceAllLiteralString(text, value)
		annotations[name] = regexp.MustCompile(`{{ \$labels\.\w+ }}`).ReplaceAllStringFunc(text, func(use string) string {
			return cmp.Or(labels[strings.TrimSuffix(strings.TrimPrefix(use, "{{ $labels."), " }}")], "(no such label)")
		})
	}
	test := func(lines []string, expected ...any) any {
		var series []any
		for _, line := range lines {
			name, values, _ := strings.Cut(line, " ")
			metric, own, _ := strings.Cut(strings.TrimSuffix(name, "}"), "{")
			series = append(series, map[string]string{"series": metric + `{job="keyway",instance="a",` + own + "}", "values": values})
		}
		return map[string]any{"interval": "1m", "input_series": series,
			"alert_rule_test": []any{map[string]any{"eval_time": "90m", "alertname": rule.Alert, "exp_alerts": expected}}}
	}
	return []any{test(c.firing, map[string]any{"exp_labels": labels, "exp_annotations": annotations}), test(c.quiet)}
}

var _ = Describe("the shipped alerts, in real Prometheus", Label("neighbours"), func() {
	var (
		lab   *harness.Lab
		files []string
		rules []alertRule
	)

	BeforeEach(func() {
		lab = harness.New(GinkgoT())
		files, rules = nil, nil
		for _, pattern := range []string{"manifests/*/alerts.yaml", "manifests/*/*/alerts.yaml"} {
			files = append(files, devca.Must(filepath.Glob(lab.Source(pattern)))...)
		}
		for _, file := range files {
			var shipped struct{ Groups []struct{ Rules []alertRule } }
			Expect(yaml.Unmarshal([]byte(lab.Read(file)), &shipped)).To(Succeed())
			for _, group := range shipped.Groups {
				rules = append(rules, group.Rules...)
			}
		}
	})

	It("each fire on their cause, and not short of it", func() {
		var (
			names []string
			tests []any
		)
		for _, rule := range rules {
			names, tests = append(names, rule.Alert), append(tests, alertCases[rule.Alert].promtoolTests(rule)...)
		}
		Expect(slices.Collect(maps.Keys(alertCases))).To(ConsistOf(names), "give every alert a case in alertCases")
		cases := lab.Write("cases.yaml", string(devca.Must(yaml.Marshal(map[string]any{"rule_files": files, "tests": tests}))))
		Expect(lab.Output(exec.Command(lab.Tool("prometheus/promtool"), "test", "rules", cases))).To(ContainSubstring("SUCCESS"))
	})

	It("all evaluate on a running server's metrics, and notice its expiring CRL alone", func() {
		lab.Write("ca.crl", string(devca.Must(lab.CA.CRL(time.Now().Add(time.Hour)))))
		keyway, address := lab.Keyway("certificates: {ca_files: [ca.pem], crl_files: [ca.crl]}"), lab.FreeAddress()
		lab.Write("prometheus.yaml", fmt.Sprintf(`{global: {scrape_interval: 2s, evaluation_interval: 1s}, rule_files: ["%s"],
  scrape_configs: [{job_name: keyway, static_configs: [{targets: [%q]}]}]}`, strings.Join(files, `", "`), keyway.Admin))
		lab.Start("prometheus", exec.Command(lab.Tool("prometheus/prometheus"),
			"--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--web.listen-address="+address))

		Eventually(func(g Gomega) {
			response, err := http.Get("http://" + address + "/api/v1/rules")
			g.Expect(err).NotTo(HaveOccurred())
			defer response.Body.Close()
			g.Expect(response.StatusCode).To(Equal(http.StatusOK))
			type loaded struct{ Name, Health, State string }
			answer := decodeJSON[struct {
				Data struct{ Groups []struct{ Rules []loaded } }
			}](string(devca.Must(io.ReadAll(response.Body))))
			var all []loaded
			for _, group := range answer.Data.Groups {
				all = append(all, group.Rules...)
			}
			g.Expect(all).To(And(HaveLen(len(rules)), HaveEach(HaveField("Health", "ok"))))
			active := slices.DeleteFunc(all, func(rule loaded) bool { return rule.State == "inactive" })
			g.Expect(active).To(ConsistOf(HaveField("Name", "KeywayCRLExpiring")))
		}).WithPolling(250 * time.Millisecond).Should(Succeed())
	})
})
