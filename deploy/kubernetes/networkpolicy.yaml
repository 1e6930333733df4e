# Leaves claimgate as the only way in, even for an app that cannot bind to loopback.
# Policies add up, so remove any other that admits the app's port.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: claimgate
spec:
  podSelector:
    matchLabels: {claimgate: sidecar}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {port: 4180}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: 4181}
