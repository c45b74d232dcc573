package main

import (
	"encoding/json"
	"fmt"

	envoygateway "github.com/envoyproxy/gateway/api/v1alpha1"
	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	istiomesh "istio.io/api/mesh/v1alpha1"
	istionetworking "istio.io/api/networking/v1"
	istiosecurity "istio.io/api/security/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/client-go/kubernetes/scheme"
	gatewayapi "sigs.k8s.io/gateway-api/apis/v1"
	gatewayapibeta "sigs.k8s.io/gateway-api/apis/v1beta1"
	"sigs.k8s.io/yaml"
)

var strictDecoder = func() runtime.Decoder {
	builder := runtime.NewSchemeBuilder(
		scheme.AddToScheme, gatewayapi.Install, gatewayapibeta.Install, envoygateway.AddToScheme, monitoring.AddToScheme)
	known := runtime.NewScheme()
	utilruntime.Must(builder.AddToScheme(known))
	return serializer.NewCodecFactory(known, serializer.EnableStrict).UniversalDeserializer()
}()

// istioSpecs are protobuf messages. Their own JSON methods skip unknown fields, so protojson reads them.
var istioSpecs = map[string]proto.Message{
	"security.istio.io/v1 AuthorizationPolicy": &istiosecurity.AuthorizationPolicy{},
	"security.istio.io/v1 PeerAuthentication":  &istiosecurity.PeerAuthentication{},
	"networking.istio.io/v1 Gateway":           &istionetworking.Gateway{},
	"networking.istio.io/v1 VirtualService":    &istionetworking.VirtualService{},
}

const istioOperator = "install.istio.io/v1alpha1 IstioOperator"

// decodeStrictly returns the object as its Go type, or nil for one of Istio's.
func decodeStrictly(object *unstructured.Unstructured, document []byte) (runtime.Object, error) {
	kind := object.GetAPIVersion() + " " + object.GetKind()
	spec, isIstio := istioSpecs[kind]
	if !isIstio && kind != istioOperator {
		typed, _, err := strictDecoder.Decode(document, nil, nil)
		return typed, err
	}
	var envelope struct {
		metav1.TypeMeta `json:",inline"`
		Metadata        metav1.ObjectMeta `json:"metadata"`
		Spec            json.RawMessage   `json:"spec"`
	}
	if err := yaml.UnmarshalStrict(document, &envelope); err != nil {
		return nil, err
	}
	if isIstio {
		return nil, protojson.Unmarshal(envelope.Spec, spec)
	}
	var operator struct {
		MeshConfig json.RawMessage `json:"meshConfig"`
	}
	if err := yaml.UnmarshalStrict(envelope.Spec, &operator); err != nil {
		return nil, fmt.Errorf("only spec.meshConfig is known: %w", err)
	}
	return nil, protojson.Unmarshal(operator.MeshConfig, &istiomesh.MeshConfig{})
}
