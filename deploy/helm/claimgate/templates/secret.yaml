{{- if and .Values.existingSecret .Values.secrets }}
{{- fail "set existingSecret or secrets, not both" }}
{{- end }}
{{- if and .Values.redis.enabled (not .Values.existingSecret) }}
{{- range list "STORE_KEY" "REDIS_PASSWORD" }}
{{- if not (regexMatch "^[A-Za-z0-9_-]{32,}$" (get $.Values.secrets .)) }}
{{- fail (printf "redis.enabled needs existingSecret, or secrets.%s from `openssl rand -hex 32`" .) }}
{{- end }}
{{- end }}
{{- end }}
{{- with .Values.secrets }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "claimgate.name" $ }}
  labels: {{- include "claimgate.selector" $ | nindent 4 }}
data:
  {{- range $name, $value := . }}
  {{ $name | quote }}: {{ $value | b64enc | quote }}
  {{- end }}
{{- end }}
