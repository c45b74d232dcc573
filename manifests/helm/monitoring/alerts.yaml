# Prometheus alert rules. Load this file as it is, or set monitoring.alerts in the chart.
groups:
  - name: keyway
    rules:
      - alert: KeywayAbsent
        expr: absent(keyway_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No keyway server is being scraped.
          description: If none is running, proxies refuse every request. Check the pods, then the network policy.
      - alert: KeywayDirectoryStale
        expr: keyway_directory_current == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} answers 503: its directory is not known to be current."
          description: Restore Redis or the way to it. `keyway status` shows the last error.
      - alert: KeywayDirectoryFallingBehind
        expr: max_over_time(keyway_directory_staleness_seconds[5m]) > keyway_directory_max_staleness_seconds / 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} used more than half of max_staleness."
          description: Redis was slow or unreachable. At max_staleness, checks get 503.
      - alert: KeywayCannotDecide
        expr: sum by (job, reason) (rate(keyway_checks_total{reason=~"overloaded|internal_error|policy_error|policy_timeout|crl_expired|crl_unavailable|needs_grpc|issuer_busy|issuer_unavailable|keystone_copy_stale|signing_data_stale"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Checks get 503 with the reason {{ $labels.reason }}."
          description: docs/reference/reasons.md gives the cause and the fix of each reason.
      - alert: KeywaySlow
        expr: histogram_quantile(0.99, sum by (job, le) (rate(keyway_check_duration_seconds_bucket[5m]))) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One check in a hundred takes more than 200 ms.
          description: Look for a slow token issuer, a costly Rego policy or CPU throttling.
      - alert: KeywayReloadFailing
        expr: keyway_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new files and runs on the old ones."
          description: The change is not in force, and a restart would fail. `keyway status` shows the error.
      - alert: KeywayBundleStale
        expr: keyway_bundle_staleness_seconds > 900
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not had the latest policy bundle for 15 minutes."
          description: Its source is unreachable or its new bundle is refused, so an old policy is in force. `keyway status` shows the error.
      - alert: KeywayCertificateExpiring
        expr: min by (job, kind, name) (keyway_expiry_timestamp_seconds{kind!="crl"}) - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} expires within 14 days."
          description: Replace the file; keyway reloads it.
      - alert: KeywayCRLExpiring
        expr: min by (job, name) (keyway_expiry_timestamp_seconds{kind="crl"}) - time() < 6 * 3600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The CRL {{ $labels.name }} expires within six hours."
          description: Once it has, that CA's certificates get 503. Fetch a new one; keyway reloads it.
      - alert: KeywayDecisionLogDropping
        expr: rate(keyway_decision_log_dropped_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is losing decision log lines."
          description: Its output is too slow or is failing. Fix the collector, or sample allowed checks.
