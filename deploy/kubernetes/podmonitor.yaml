# Needs the Prometheus Operator.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: claimgate
  labels:
    # kube-prometheus-stack reads only what has the name of its own Helm release here.
    release: kube-prometheus-stack
spec:
  # Names the job after the label's value, so that dashboards tell apps apart.
  jobLabel: app
  selector:
    matchLabels: {claimgate: sidecar}
  podMetricsEndpoints:
    - port: gate-admin
      path: /metrics
