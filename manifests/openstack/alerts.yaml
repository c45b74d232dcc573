# Prometheus alert rules for a keyway that follows Keystone. Load them beside
# manifests/helm/monitoring/alerts.yaml, and scrape keystone.metrics_listen too.
groups:
  - name: keyway-keystone
    rules:
      - alert: KeywayKeystoneCopyAging
        expr: max by (job, domain) (keyway_keystone_copy_age_seconds) > on (job) group_left min by (job) (keyway_keystone_max_age_seconds) / 2
        labels: {severity: warning}
        annotations:
          summary: "The copy of Keystone has used half of keystone.max_age: {{ $value | humanizeDuration }}."
          description: At max_age, callers get 503. `keyway status` names the domains, and the watcher's log the cause.
      - alert: KeywayKeystoneCopyStale
        expr: max by (job, domain) (keyway_keystone_copy_age_seconds) > on (job) group_left min by (job) (keyway_keystone_max_age_seconds)
        labels: {severity: critical}
        annotations:
          summary: "Callers get 503: the copy of Keystone is {{ $value | humanizeDuration }} old."
          description: "`keyway status` names the domains. Run `keyway keystone sync`, which says what fails."
      - alert: KeywayKeystoneRevocationsDelayed
        expr: keyway_keystone_notifications_connected == 0 or keyway_keystone_revocations_current == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not get Keystone's notifications or revocation events."
          description: Revocations wait for the next run, or for a token's cache_time. The watcher's log has the cause.
