# Needs the Prometheus Operator.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: claimgate
spec:
  # Names the job after the label's value, so that dashboards tell apps apart.
  jobLabel: app
  selector:
    matchLabels: {claimgate: sidecar}
  podMetricsEndpoints:
    - port: gate-admin
      path: /metrics
