apiVersion: v2
name: keyway
description: An external authorization server for Envoy and Istio
type: application
version: 0.1.0
appVersion: v0.1.0
kubeVersion: ">=1.27.0-0"
home: https://github.com/keyway/keyway
