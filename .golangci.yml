version: "2"

run:
  build-tags: [openstack, long, deploy]
  allow-parallel-runners: true

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/keyway/keyway]

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bodyclose
    - depguard
    - errname
    - errorlint
    - exhaustive
    - ginkgolinter
    - gocritic
    - nilerr
    - nolintlint
    - revive
    - unconvert
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    nolintlint:
      require-explanation: true
      require-specific: true
    staticcheck:
      dot-import-whitelist: [github.com/onsi/ginkgo/v2, github.com/onsi/gomega, github.com/onsi/gomega/gstruct]
    depguard:
      rules:
        product:
          files: ["!$test", "!**/integration/**", "!**/demo/**", "!**/bench/**", "!**/*test/*.go"]
          deny:
            - {pkg: github.com/onsi, desc: test libraries stay out of the binary}
            - {pkg: github.com/keyway/keyway/integration, desc: the harness stays out of the binary}
        harness:
          files: ["**/integration/harness/**"]
          deny:
            - {pkg: github.com/onsi, desc: the demo and the benchmark use the harness without Ginkgo}
        # Imports run one way: cli, server, decision, the stages, config.
        stages:
          files:
            - "!$test"
            - "!**/cmd/**"
            - "!**/integration/**"
            - "!**/demo/**"
            - "!**/bench/**"
            - "!**/internal/cli/**"
            - "!**/internal/server/**"
          deny:
            - {pkg: github.com/keyway/keyway/internal/cli, desc: only main calls the command line}
            - {pkg: github.com/keyway/keyway/internal/server, desc: the server wires packages together and none reaches back}
        config:
          files: ["**/internal/config/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/keyway/keyway/internal/suggest
            - github.com/keyway/keyway/internal/textfile
          deny:
            - {pkg: github.com/keyway/keyway, desc: every stage imports config so config imports none}
        public:
          files: ["**/extauthz/*.go", "**/mapping/*.go", "**/rego/*.go", "**/tokenbind/*.go", "!$test"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/config, desc: a public package works without keyway's configuration}
            - {pkg: github.com/keyway/keyway/internal/decision, desc: a public package works without keyway's engine}
            - {pkg: github.com/keyway/keyway/internal/store, desc: a public package does no storage}
  exclusions:
    presets: [std-error-handling]
    rules:
      - {path: _test\.go, linters: [revive], text: dot-imports}

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
