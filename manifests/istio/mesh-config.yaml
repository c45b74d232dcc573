# Tells the mesh where keyway is. This is input to istioctl, not to kubectl.
# With Istio's Helm charts, put meshConfig in istiod's values.
apiVersion: install.istio.io/v1alpha1
kind: IstioOperator
spec:
  meshConfig:
    extensionProviders:
      - name: keyway
        envoyExtAuthzGrpc:
          service: keyway.keyway.svc.cluster.local
          port: 9191
          timeout: 2s # Istio's default is 600s
          # Without an answer, a request would reach the workload with
          # whatever identity headers its client wrote.
          failOpen: false
          statusOnError: "503"
