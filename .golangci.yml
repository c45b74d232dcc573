version: "2"

run:
  build-tags: [openstack, long, deploy, neighbours, istio]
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
        # Imports point down the table in ARCHITECTURE.md. Each rule keeps a subject from those below it.
        cli:
          files: ["!$test", "**/internal/{mesh,server,access,decision,identity,route,keystone,directory,policy,config,format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/cli, desc: it is in a higher layer}
        mesh:
          files: ["!$test", "**/internal/{server,access,decision,identity,route,keystone,directory,policy,config,format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/mesh, desc: it is in a higher layer}
        server:
          files: ["!$test", "**/internal/{access,decision,identity,route,keystone,directory,policy,config,format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/server, desc: it is in a higher layer}
        access:
          files: ["!$test", "**/internal/{decision,identity,route,keystone,directory,policy,config,format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/access, desc: it is in a higher layer}
        decision:
          files: ["!$test", "**/internal/{identity,route,keystone,directory,policy,config,format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/decision, desc: it is in a higher layer}
        identity:
          files: ["!$test", "**/internal/{route,keystone,directory,policy,config,format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/identity, desc: it is in a higher layer}
        route-keystone:
          files: ["!$test", "**/internal/{directory,policy,config,format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/route, desc: it is in a higher layer}
            - {pkg: github.com/keyway/keyway/internal/keystone, desc: it is in a higher layer}
        directory-policy:
          files: ["!$test", "**/internal/{config,format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/directory, desc: it is in a higher layer}
            - {pkg: github.com/keyway/keyway/internal/policy, desc: it is in a higher layer}
        config:
          files: ["!$test", "**/internal/{format,base}/**", "**/{extauthz,mapping,rego,tokenbind}/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/config, desc: it is in a higher layer}
        format:
          files: ["!$test", "**/internal/base/**"]
          deny:
            - {pkg: github.com/keyway/keyway/internal/format, desc: it is in a higher layer}
        public:
          files: ["!$test", "**/internal/{format,base}/**", "!**/internal/format/payload/*.go"]
          deny:
            - {pkg: github.com/keyway/keyway/extauthz, desc: it is in a higher layer}
            - {pkg: github.com/keyway/keyway/mapping, desc: it is in a higher layer}
            - {pkg: github.com/keyway/keyway/rego, desc: it is in a higher layer}
            - {pkg: github.com/keyway/keyway/tokenbind, desc: it is in a higher layer}
        config-imports:
          files: ["**/internal/config/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/keyway/keyway/internal/base/suggest
            - github.com/keyway/keyway/internal/format/textfile
          deny:
            - {pkg: github.com/keyway/keyway, desc: every stage imports config so config imports none}
  exclusions:
    presets: [std-error-handling]
    rules:
      - {path: _test\.go, linters: [revive], text: dot-imports}

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
