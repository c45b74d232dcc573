package harness

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Part is a place in an Envoy configuration: keys, list positions, or the
// names of list items, joined by slashes.
type Part string

// The parts that tests change.
const (
	Bootstrap     Part = ""
	FilterChain   Part = "static_resources/listeners/0/filter_chains/0"
	DownstreamTLS Part = FilterChain + "/transport_socket/typed_config"
	Manager       Part = FilterChain + "/filters/0/typed_config"
	Route         Part = Manager + "/route_config/virtual_hosts/0/routes/0"
	Authz         Part = Manager + "/http_filters/" + authzFilter + "/typed_config"
	KeywayCluster Part = "static_resources/clusters/keyway"

	authzFilter = "envoy.filters.http.ext_authz"
)

var errNoSuchPart = errors.New("the Envoy configuration has no such part")

// Edit changes an Envoy configuration before it runs.
type Edit func(object) error

// Patch merges YAML into a part, as RFC 7386 does: null removes a key, and a list is replaced.
func Patch(part Part, patch string) Edit {
	return func(config object) error {
		target, err := config.find(part)
		if err != nil {
			return err
		}
		changes, err := parseObject(patch)
		merge(target, changes)
		return err
	}
}

// Prepend puts a YAML object first in the list that is part's key, such as Manager's "http_filters".
func Prepend(part Part, key, item string) Edit {
	return func(config object) error {
		target, err := config.find(part)
		if err != nil {
			return err
		}
		first, err := parseObject(item)
		rest, _ := target[key].([]any)
		target[key] = slices.Insert(rest, 0, any(map[string]any(first)))
		return err
	}
}

// WithoutAuthz removes the ext_authz filter, to measure Envoy alone.
func WithoutAuthz() Edit {
	return func(config object) error {
		manager, err := config.find(Manager)
		if err != nil {
			return err
		}
		filters, _ := manager["http_filters"].([]any)
		manager["http_filters"] = slices.DeleteFunc(filters, named(authzFilter))
		return nil
	}
}

// readdress moves the listener and the clusters from their usual ports to the test's.
func readdress(config object, listener string, options EnvoyOptions) error {
	const endpoint = "/load_assignment/endpoints/0/lb_endpoints/0/endpoint"
	addresses := map[Part]string{"static_resources/listeners/0": listener}
	if options.Manifest == "gateway.yaml" {
		addresses["static_resources/clusters/sidecar"+endpoint] = options.Upstream
	} else {
		addresses["static_resources/clusters/backend"+endpoint] = options.Upstream
		addresses[KeywayCluster+endpoint] = options.Keyway
	}
	for part, address := range addresses {
		patch := "address: {socket_address: {port_value: " + Port(address) + "}}"
		if path, isSocket := strings.CutPrefix(address, "unix://"); isSocket {
			patch = fmt.Sprintf("address: {socket_address: null, pipe: {path: %q}}", path)
		}
		if err := Patch(part, patch)(config); err != nil {
			return err
		}
	}
	return nil
}

// object is decoded YAML. Envoy itself checks the result against its schema.
type object map[string]any

func parseObject(text string) (object, error) {
	var parsed map[string]any
	if err := yaml.Unmarshal([]byte(text), &parsed); err != nil {
		return nil, fmt.Errorf("%w in:\n%s", err, text)
	}
	return parsed, nil
}

func (o object) find(part Part) (object, error) {
	var node any = map[string]any(o)
	for step := range strings.FieldsFuncSeq(string(part), func(r rune) bool { return r == '/' }) {
		node = child(node, step)
	}
	found, isObject := node.(map[string]any)
	if !isObject {
		return nil, fmt.Errorf("%w: %s", errNoSuchPart, part)
	}
	return found, nil
}

func child(node any, step string) any {
	switch node := node.(type) {
	case map[string]any:
		return node[step]
	case []any:
		position, err := strconv.Atoi(step)
		if err != nil {
			position = slices.IndexFunc(node, named(step))
		}
		if position >= 0 && position < len(node) {
			return node[position]
		}
	}
	return nil
}

func named(name string) func(any) bool {
	return func(item any) bool { return child(item, "name") == name }
}

func merge(target, changes map[string]any) {
	for key, change := range changes {
		inner, isObject := change.(map[string]any)
		existing, hasObject := target[key].(map[string]any)
		switch {
		case change == nil:
			delete(target, key)
		case isObject && hasObject:
			merge(existing, inner)
		default:
			target[key] = change
		}
	}
}
