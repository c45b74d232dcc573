package mesh

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/keyway/keyway/internal/format/textfile"
)

// Input is a set of objects. As with kubectl apply, a later one replaces an
// earlier one of the same name. The zero value is empty.
type Input struct {
	documents []document
	positions map[string]int
	notes     []string
}

type document struct {
	object
	group string
	node  *yaml.Node
}

// ReadPath adds a file, or every YAML and JSON file under a folder.
func (in *Input) ReadPath(path string) error {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		raw, err := textfile.ReadRaw(path)
		if err != nil {
			return err
		}
		return in.Read(path, raw)
	}
	total := 0
	err := fs.WalkDir(os.DirFS(path), ".", func(name string, entry fs.DirEntry, err error) error {
		switch hidden := name != "." && strings.HasPrefix(filepath.Base(name), "."); {
		case err != nil:
			return fmt.Errorf("%s: %w", path, err)
		case hidden && entry.IsDir():
			return fs.SkipDir
		case hidden, entry.IsDir(), !slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(name))):
			return nil
		}
		file := filepath.Join(path, name)
		raw, err := textfile.ReadRaw(file)
		if err != nil {
			return err
		}
		found, err := in.parse(file, raw)
		total += found
		return err
	})
	if err == nil && total == 0 {
		return fmt.Errorf("%s: no .yaml, .yml or .json file in this folder holds a Kubernetes object", path)
	}
	return err
}

// Read adds the objects of one YAML or JSON text.
func (in *Input) Read(name string, raw []byte) error {
	found, err := in.parse(name, raw)
	if err == nil && found == 0 {
		return fmt.Errorf("%s: no Kubernetes object is in it; give manifests or what `kubectl get -o yaml` prints, and keyway's configuration with -c", name)
	}
	return err
}

func (in *Input) parse(name string, raw []byte) (found int, err error) {
	nodes, err := textfile.Parse(name, raw)
	if err == nil {
		found, err = in.add(name, nodes, header{})
	}
	if err != nil && (strings.Contains(string(raw), "{{-") || strings.Contains(string(raw), "{{ .")) {
		err = fmt.Errorf("%w\nif this is a Helm template, give what `helm template` prints instead", err)
	}
	return found, err
}

type header struct {
	APIVersion string `yaml:"apiVersion"`
	Kind       string
	Metadata   yaml.Node
	Items      []yaml.Node
	MeshConfig yaml.Node `yaml:"meshConfig"`
}

// add counts the objects and lists among nodes. The items of a list such as PodList take their kind from it.
func (in *Input) add(file string, nodes []*yaml.Node, list header) (found int, err error) {
	for _, node := range nodes {
		if node.Kind != yaml.MappingNode {
			continue
		}
		var h header
		d := document{object: object{at: textfile.Position{File: file, Line: node.Line}}, node: node}
		if err := decode(d.at, node, &h); err != nil {
			return 0, err
		}
		d.kind = cmp.Or(h.Kind, strings.TrimSuffix(list.Kind, "List"))
		d.group, _, _ = strings.Cut(cmp.Or(h.APIVersion, list.APIVersion), "/")
		switch {
		case strings.HasSuffix(d.kind, "List"):
			items := make([]*yaml.Node, len(h.Items))
			for i := range items {
				items[i] = &h.Items[i]
			}
			_, err = in.add(file, items, h)
		case d.kind != "":
			err = decode(d.at, &h.Metadata, &d.metadata)
			in.keep(d)
		case !h.MeshConfig.IsZero():
			d.kind, d.Name, d.Namespace = istiodValues, filepath.Base(file), defaultRoot
			in.keep(d)
		default:
			continue
		}
		if err != nil {
			return 0, err
		}
		found++
	}
	return found, nil
}

// istiodValues stands as the kind of the values of istiod's Helm chart.
const istiodValues = "Values"

func (in *Input) keep(d document) {
	d.Namespace = cmp.Or(d.Namespace, "default")
	key := d.group + " " + d.String()
	if i, seen := in.positions[key]; seen && d.Name != "" {
		in.notes = append(in.notes, fmt.Sprintf("%s at %s replaces the one at %s", d, d.at, in.documents[i].at))
		in.documents[i] = d
		return
	}
	if in.positions == nil {
		in.positions = map[string]int{}
	}
	in.positions[key] = len(in.documents)
	in.documents = append(in.documents, d)
}

func decode[T any](at textfile.Position, node *yaml.Node, into *T) error {
	err := node.Decode(into)
	if mistakes, ok := errors.AsType[*yaml.TypeError](err); ok {
		mistake, _, _ := strings.Cut(mistakes.Errors[0], " into ") // the rest is a Go type
		if strings.Contains(mistake, "already defined") {
			return at.Errorf("%s; put a line of --- between objects", mistake)
		}
		return at.Errorf("a value is not of the type that Kubernetes takes there (%s)", mistake)
	} else if err != nil {
		return at.Errorf("%w", err)
	}
	return nil
}

func appendResource[Spec any](all *[]*resource[Spec], d document) error {
	var body struct{ Spec Spec }
	err := decode(d.at, d.node, &body)
	*all = append(*all, &resource[Spec]{d.object, body.Spec})
	return err
}

// load files an object under its kind. Other kinds are no mistake.
func (c *cluster) load(d document) error {
	switch istio := strings.HasSuffix(d.group, ".istio.io"); d.kind {
	case "Namespace":
		c.namespaces[d.Name] = d.Labels
	case "Pod", "Deployment", "StatefulSet", "DaemonSet", "ReplicaSet", "ReplicationController", "Job", "CronJob", "Rollout":
		return c.loadWorkload(d)
	case "Service":
		if !strings.Contains(d.group, ".") {
			return appendResource(&c.services, d)
		}
	case "AuthorizationPolicy":
		if istio {
			return appendResource(&c.policies, d)
		}
	case "PeerAuthentication":
		return appendResource(&c.peerAuthentications, d)
	case "Sidecar":
		return appendResource(&c.sidecars, d)
	case "Gateway":
		if istio {
			return appendResource(&c.istioGateways, d)
		}
		return appendResource(&c.apiGateways, d)
	case "VirtualService":
		return appendResource(&c.virtualServices, d)
	case "HTTPRoute", "GRPCRoute", "TCPRoute", "TLSRoute":
		return appendResource(&c.apiRoutes, d)
	case "SecurityPolicy":
		return appendResource(&c.securityPolicies, d)
	case "ConfigMap", "IstioOperator", istiodValues:
		return c.loadMeshConfig(d)
	case "EnvoyFilter":
		c.note("%s was not read, and can change what a proxy does", d)
	}
	return nil
}

func (c *cluster) loadMeshConfig(d document) error {
	type values struct {
		MeshConfig *meshConfig `yaml:"meshConfig"`
	}
	var body struct {
		Data struct{ Mesh string }
		Spec struct {
			Own    values `yaml:",inline"`
			Values values
		}
		Own values `yaml:",inline"`
	}
	if d.kind == "ConfigMap" && d.Name != "istio" && !strings.HasPrefix(d.Name, "istio-") {
		return nil
	}
	if err := decode(d.at, d.node, &body); err != nil {
		return err
	}
	config := cmp.Or(body.Own.MeshConfig, body.Spec.Own.MeshConfig, body.Spec.Values.MeshConfig, &meshConfig{})
	if d.kind == "ConfigMap" {
		nodes, err := textfile.Parse(fmt.Sprintf("%s: data.mesh", d.at), []byte(body.Data.Mesh))
		if err != nil || len(nodes) == 0 {
			return err
		}
		if err := decode(d.at, nodes[0], config); err != nil {
			return err
		}
	}
	c.meshConfigs = append(c.meshConfigs, &resource[meshConfig]{d.object, *config})
	c.root, c.trustDomain = cmp.Or(config.RootNamespace, c.root), cmp.Or(config.TrustDomain, c.trustDomain)
	return nil
}
