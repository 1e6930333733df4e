{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{ include "claimgate.selector" . | fromYaml | merge (deepCopy .Values.podMonitor.labels) | toJson }}
spec:
  jobLabel: app.kubernetes.io/instance
  selector:
    matchLabels: {{- include "claimgate.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - {port: gate-admin, path: /metrics}
{{- end }}
