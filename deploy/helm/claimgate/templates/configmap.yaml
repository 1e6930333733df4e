apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.selector" . | nindent 4 }}
data:
  {{- if hasKey .Values.files "config.yaml" }}
  {{- fail "files may not have a config.yaml; that is config" }}
  {{- end }}
  {{- merge (dict "config.yaml" (include "claimgate.config" .)) .Values.files | toYaml | nindent 2 }}
