package main

import (
	"fmt"
	"strconv"
	"sync/atomic"

	authentication "k8s.io/api/authentication/v1"
	authorization "k8s.io/api/authorization/v1"
	"k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/kubernetes/fake"
	clienttesting "k8s.io/client-go/testing"

	"istio.io/istio/pkg/config"
	"istio.io/istio/pkg/config/schema/collections"
	"istio.io/istio/pkg/kube"
	"istio.io/istio/pkg/kube/kclient/clienttest"
	"istio.io/istio/pkg/test"
)

// cluster stands in for the API server.
type cluster struct {
	client  kube.Client
	version atomic.Int64
}

func newCluster() (*cluster, error) {
	client := kube.NewFakeClientWithVersion("36")
	core := client.Kube().(*fake.Clientset)
	core.PrependReactor("create", "tokenreviews", func(action clienttesting.Action) (bool, runtime.Object, error) {
		token := action.(clienttesting.CreateAction).GetObject().(*authentication.TokenReview).Spec.Token
		user := authentication.UserInfo{Username: "system:serviceaccount:" + token, Groups: []string{"system:serviceaccounts"}}
		return true, &authentication.TokenReview{Status: authentication.TokenReviewStatus{Authenticated: true, User: user}}, nil
	})
	core.PrependReactor("create", "subjectaccessreviews", func(clienttesting.Action) (bool, runtime.Object, error) {
		return true, &authorization.SubjectAccessReview{Status: authorization.SubjectAccessReviewStatus{Allowed: true}}, nil
	})
	return &cluster{client: client}, test.Wrap(func(t test.Failer) {
		for _, kind := range collections.PilotGatewayAPI().All() {
			clienttest.MakeCRDWithAnnotations(t, client, kind.GroupVersionResource(), map[string]string{"gateway.networking.k8s.io/bundle-version": "v1.6.0"})
		}
	})
}

// entry is an object with the place where it is kept.
type entry struct {
	object   runtime.Object
	meta     metav1.Object
	resource schema.GroupVersionResource
	tracker  clienttesting.ObjectTracker
}

type tracked interface {
	Tracker() clienttesting.ObjectTracker
}

func (c *cluster) decode(text []byte) (entry, error) {
	object, kind, err := serializer.NewCodecFactory(kube.IstioScheme).UniversalDeserializer().Decode(text, nil, nil)
	if err != nil {
		return entry{}, err
	}
	known, found := collections.All.FindByGroupVersionAliasesKind(config.FromKubernetesGVK(*kind))
	if !found || known.Version() != kind.Version {
		return entry{}, fmt.Errorf("istiod does not watch %v", kind)
	}
	owner := c.client.Kube().(tracked)
	switch kind.Group {
	case "networking.istio.io", "security.istio.io", "telemetry.istio.io":
		owner = c.client.Istio().(tracked)
	case "gateway.networking.k8s.io":
		owner = c.client.GatewayAPI().(tracked)
	}
	metadata, err := meta.Accessor(object)
	return entry{object, metadata, known.GroupVersionResource(), owner.Tracker()}, err
}

func (c *cluster) apply(text []byte) error {
	e, err := c.decode(text)
	if err != nil {
		return err
	}
	version := c.version.Add(1)
	e.meta.SetResourceVersion(strconv.FormatInt(version, 10))
	e.meta.SetGeneration(version)
	e.meta.SetUID(types.UID(e.resource.Resource + "-" + e.meta.GetNamespace() + "-" + e.meta.GetName()))
	e.meta.SetCreationTimestamp(metav1.Now())
	if err = e.tracker.Create(e.resource, e.object, e.meta.GetNamespace()); errors.IsAlreadyExists(err) {
		return e.tracker.Update(e.resource, e.object, e.meta.GetNamespace())
	}
	return err
}

func (c *cluster) delete(text []byte) error {
	e, err := c.decode(text)
	if err != nil {
		return err
	}
	return e.tracker.Delete(e.resource, e.meta.GetNamespace(), e.meta.GetName())
}
