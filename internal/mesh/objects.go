package mesh

import (
	"slices"
	"strings"

	"github.com/keyway/keyway/internal/format/textfile"
)

// These types hold the few fields of Kubernetes' and Istio's objects that the
// checks read. A field without a tag is its name in lower case.

type labels map[string]string

// selects reports whether every one of the labels is among others.
func (l labels) selects(others labels) bool {
	for key, value := range l {
		if other, found := others[key]; !found || other != value {
			return false
		}
	}
	return true
}

type metadata struct {
	Name, Namespace, UID string
	Labels, Annotations  labels
	Created              string                  `yaml:"creationTimestamp"`
	Owners               []struct{ Kind string } `yaml:"ownerReferences"`
}

// object is what every kind has.
type object struct {
	metadata
	kind string
	at   textfile.Position
}

func (o object) String() string { return o.kind + " " + o.Namespace + "/" + o.Name }

type resource[Spec any] struct {
	object
	spec Spec
}

// named returns the resource with a namespace and name, or nil.
func named[Spec any](all []*resource[Spec], namespace, name string) *resource[Spec] {
	if i := slices.IndexFunc(all, func(r *resource[Spec]) bool { return r.Namespace == namespace && r.Name == name }); i >= 0 {
		return all[i]
	}
	return nil
}

type podSpec struct {
	Account        string `yaml:"serviceAccountName"`
	OlderAccount   string `yaml:"serviceAccount"`
	HostNetwork    bool   `yaml:"hostNetwork"`
	Containers     []container
	InitContainers []container `yaml:"initContainers"`
}

type container struct {
	Name, Image string
	Args        []string
	Ports       []containerPort
}

type containerPort struct {
	Name, Protocol string
	Number         int `yaml:"containerPort"`
}

// controllerSpec is that of a Deployment or of anything else that makes pods.
type controllerSpec struct {
	Template struct {
		Metadata metadata
		Spec     podSpec
	}
	JobTemplate *struct{ Spec controllerSpec } `yaml:"jobTemplate"`
}

type service = resource[serviceSpec]

type serviceSpec struct {
	Selector     labels
	Ports        []servicePort
	ExternalName string `yaml:"externalName"`
}

type servicePort struct {
	Name, Protocol string
	AppProtocol    string `yaml:"appProtocol"`
	Port           int
	TargetPort     string `yaml:"targetPort"`
}

type selector struct {
	Labels labels `yaml:"matchLabels"`
}

// reference is a policy's target, a route's parent or a route's backend.
type reference struct {
	Kind, Namespace, Name string
	Section               string `yaml:"sectionName"`
	Port                  int
}

type policy = resource[policySpec]

type policySpec struct {
	Selector   selector
	TargetRef  *reference  `yaml:"targetRef"`
	TargetRefs []reference `yaml:"targetRefs"`
	Action     string
	Provider   struct{ Name string }
	Rules      []rule
}

type rule struct {
	From []struct{ Source conditions }
	To   []struct{ Operation conditions }
	When []struct {
		Key       string
		Values    []string
		NotValues []string `yaml:"notValues"`
	}
}

// conditions is a source or an operation: lists such as ports and notPorts, all of which must hold.
type conditions map[string][]string

type peerAuthentication = resource[peerAuthenticationSpec]

type peerAuthenticationSpec struct {
	Selector selector
	MTLS     struct{ Mode string }
	Ports    map[string]struct{ Mode string } `yaml:"portLevelMtls"`
}

type sidecar = resource[sidecarSpec]

type sidecarSpec struct {
	WorkloadSelector struct{ Labels labels } `yaml:"workloadSelector"`
	Egress           []struct{ Hosts []string }
}

type istioGatewaySpec struct {
	Selector labels
	Servers  []struct {
		Hosts []string
		Port  struct {
			Number   int
			Protocol string
		}
		TLS struct {
			Mode     string
			Redirect bool `yaml:"httpsRedirect"`
		}
	}
}

type virtualServiceSpec struct {
	Hosts, Gateways []string
	HTTP, TCP, TLS  []istioRoute
}

type istioRoute struct {
	Match []istioMatch
	Route []struct {
		Destination struct {
			Host string
			Port struct{ Number int }
		}
	}
	Delegate reference
}

type istioMatch struct {
	Port     int
	Gateways []string
	SNIHosts []string `yaml:"sniHosts"`
}

// apiGatewaySpec is that of the Gateway API's Gateway.
type apiGatewaySpec struct {
	Class     string `yaml:"gatewayClassName"`
	Listeners []struct {
		Name, Hostname, Protocol string
		Port                     int
		TLS                      struct{ Mode string }
	}
}

// apiRouteSpec is that of an HTTPRoute, GRPCRoute, TCPRoute or TLSRoute.
type apiRouteSpec struct {
	Parents   []reference `yaml:"parentRefs"`
	Hostnames []string
	Rules     []struct {
		Backends []reference `yaml:"backendRefs"`
	}
}

// securityPolicySpec is that of Envoy Gateway's SecurityPolicy.
type securityPolicySpec struct {
	ExtAuth struct {
		FailOpen   bool `yaml:"failOpen"`
		GRPC, HTTP struct {
			Backend  reference   `yaml:"backendRef"`
			Backends []reference `yaml:"backendRefs"`
		}
	} `yaml:"extAuth"`
}

type meshConfig struct {
	RootNamespace string `yaml:"rootNamespace"`
	TrustDomain   string `yaml:"trustDomain"`
	Providers     []struct {
		Name string
		GRPC *endpoint `yaml:"envoyExtAuthzGrpc"`
		HTTP *endpoint `yaml:"envoyExtAuthzHttp"`
	} `yaml:"extensionProviders"`
}

// endpoint is where a provider's checks go.
type endpoint struct {
	Service  string
	Port     string
	FailOpen bool `yaml:"failOpen"`
}

// splitHost returns the Service that a host names from a namespace.
func splitHost(host, from string) (namespace, name string) {
	name, rest, qualified := strings.Cut(host, ".")
	if !qualified {
		return from, name
	}
	namespace, _, _ = strings.Cut(rest, ".")
	return namespace, name
}

// matches reads a pattern as Istio does: exact, or with * at one end.
func matches(pattern, text string) bool {
	if suffix, found := strings.CutPrefix(pattern, "*"); found {
		return text != "" && strings.HasSuffix(text, suffix)
	}
	if prefix, found := strings.CutSuffix(pattern, "*"); found {
		return strings.HasPrefix(text, prefix)
	}
	return pattern == text
}

func anyMatches(patterns []string, text string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return matches(pattern, text) })
}

// overlap reports whether some host fits a pattern of each list.
func overlap(some, others []string) bool {
	return slices.ContainsFunc(some, func(host string) bool { return anyMatches(others, host) }) ||
		slices.ContainsFunc(others, func(host string) bool { return anyMatches(some, host) })
}

// filter returns the items that are wanted, in a new slice.
func filter[T any](items []T, wanted func(T) bool) []T {
	var kept []T
	for _, item := range items {
		if wanted(item) {
			kept = append(kept, item)
		}
	}
	return kept
}
