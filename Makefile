# Each target installs what it needs into $KEYWAY_TOOLS, without root.
export KEYWAY_TOOLS ?= .tools
# As in a release, so that all targets share what is compiled. Only the race detector needs cgo.
export CGO_ENABLED = 0
export GOFLAGS += -trimpath
VERSION ?= $(or $(shell git describe --tags --always --dirty 2>/dev/null),devel)
LDFLAGS = -X github.com/keyway/keyway/internal/cli.version=$(VERSION)
# Without gRPC's trace pages, whose templates call methods by name, the linker drops a quarter of the program.
TAGS = grpcnotrace
PLATFORMS = linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST = dist
STORES = redis redis-oldest valkey
STATIC = bin/static/keyway
SLOW_TAGS = openstack,long,deploy,neighbours,istio
PARTS = $(notdir $(wildcard tools/parts/*))
# Extra flags for the integration suite, such as ARGS='-ginkgo.focus=gateway -ginkgo.v'.
ARGS ?=
INTEGRATION = go test -v -count=1 -timeout=30m ./integration
# Specs that start servers mostly wait, so several run at once.
PARALLEL = go tool ginkgo --procs=4 --timeout=30m --no-color
STORE = ./internal/directory/store

.PHONY: build bin/demo demo test test-unit test-integration test-openstack test-long test-neighbours test-deploy test-istio fuzz lint warm compat generate screenshots bench bench-keystone static dist clean

build:
	go build -tags $(TAGS) -ldflags '$(LDFLAGS)' -o bin/keyway ./cmd/keyway

bin/demo:
	go build -o bin/demo ./demo

demo: build bin/demo
	@tools/install envoy
	@KEYWAY_BIN=bin/keyway bin/demo

test: test-unit test-integration

test-unit:
	@tools/install $(STORES)
	CGO_ENABLED=1 go test -race $$(go list ./... | grep -v -e '/integration$$' -e '/store$$')
	CGO_ENABLED=1 $(PARALLEL) --race $(STORE)

test-integration: build
	@tools/install envoy $(STORES)
	KEYWAY_BIN=$(CURDIR)/bin/keyway $(PARALLEL) ./integration -- $(ARGS)

test-openstack: build
	@tools/install envoy redis python node apache ldap opa rabbitmq
	$(INTEGRATION) -tags openstack -ginkgo.label-filter=openstack -ginkgo.fail-on-empty $(ARGS)

test-long: build
	@tools/install envoy $(STORES) valkey-tls node
	$(INTEGRATION) -tags long -ginkgo.label-filter=long -ginkgo.fail-on-empty $(ARGS)

test-neighbours: build
	@tools/install envoy redis python opa $(PARTS)
	$(INTEGRATION) -tags neighbours -ginkgo.label-filter=neighbours -ginkgo.fail-on-empty $(ARGS)

test-deploy: build
	@tools/install envoy redis helm kubecheck
	$(INTEGRATION) -tags deploy -ginkgo.label-filter=deploy -ginkgo.fail-on-empty $(ARGS)

test-istio: build
	@unshare --net true || { echo "make test-istio cannot run here: it makes network namespaces, which needs Linux and root" >&2; exit 2; }
	@tools/install istio egctl iptables envoy helm
	$(INTEGRATION) -tags istio -ginkgo.label-filter=istio -ginkgo.fail-on-empty $(ARGS)

fuzz:
	tools/fuzz

lint:
	@tools/install golangci-lint
	go vet -tags $(SLOW_TAGS) ./...
	$(KEYWAY_TOOLS)/golangci-lint run

# Fills the caches of lint, test-deploy and fuzz, so that .ci/run can do that while tests wait.
warm: static lint
	@tools/install helm kubecheck
	tools/fuzz compile

compat:
	go test ./tools/reference -ginkgo.label-filter=compat -ginkgo.fail-on-empty

generate:
	go run ./tools/reference

screenshots: build
	@tools/install chromium
	KEYWAY_SCREENSHOTS=$(CURDIR)/docs/images $(INTEGRATION) -tags neighbours -ginkgo.focus="the manual's screenshots" -ginkgo.fail-on-empty

bench: build
	@tools/install envoy redis released
	KEYWAY_BIN=bin/keyway go run ./bench $(ARGS)
	KEYWAY_BIN=bin/keyway go run ./bench/directory
	go test -run '^$$' -bench . -p 1 ./internal/access ./internal/server/console
	KEYWAY_FLOOD=1000000 $(INTEGRATION) -tags long -ginkgo.focus='a flood of distinct certificates' -ginkgo.fail-on-empty

bench-keystone: build
	@tools/install envoy redis python apache ldap rabbitmq
	KEYWAY_ROUNDS=$${KEYWAY_ROUNDS:-100} $(INTEGRATION) -tags openstack -ginkgo.focus='after each CADF notification' -ginkgo.fail-on-empty -timeout=2h -ginkgo.timeout=2h

static:
	go build -tags $(TAGS) -ldflags '-s -w $(LDFLAGS)' -o '$(STATIC)' ./cmd/keyway

dist:
	tools/dist '$(DIST)' '$(VERSION)' $(PLATFORMS)

clean:
	rm -rf bin dist
