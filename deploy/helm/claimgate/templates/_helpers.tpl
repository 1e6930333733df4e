{{/* Short enough for a StatefulSet's name with "-redis" after it. */}}
{{- define "claimgate.name" -}}
{{- ternary .Release.Name (printf "%s-claimgate" .Release.Name) (contains "claimgate" .Release.Name) | trunc 46 | trimSuffix "-" -}}
{{- end -}}

{{- define "claimgate.selector" -}}
app.kubernetes.io/name: claimgate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "claimgate.redisSelector" -}}
app.kubernetes.io/name: claimgate-redis
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "claimgate.secretName" -}}
{{- .Values.existingSecret | default (include "claimgate.name" .) -}}
{{- end -}}

{{- define "claimgate.restricted" -}}
runAsNonRoot: true
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{/* The operator's configuration, then what it leaves to the chart. */}}
{{- define "claimgate.config" -}}
{{- $text := required "config is required: --set-file config=claimgate.yaml" .Values.config -}}
{{- if or (not (kindIs "string" $text)) (hasPrefix "{" (trim (toString $text))) -}}
  {{- $text = kindIs "string" $text | ternary (fromYaml (toString $text)) $text | toYaml -}}
{{- end -}}
{{- $written := fromYaml $text -}}
{{- if hasKey $written "Error" -}}
  {{- fail (printf "config is not YAML: %s" $written.Error) -}}
{{- end -}}
{{- if and .Values.redis.enabled (hasKey $written "store") -}}
  {{- fail "config has a store of its own; take it out, or set redis.enabled=false" -}}
{{- end -}}
{{- range ternary $written.routes (list $written.routes) (kindIs "slice" $written.routes) -}}
  {{- if and (kindIs "map" .) .login (not $.Values.redis.enabled) (not $written.store) -}}
    {{- fail "sign-in needs a store that the replicas share; set redis.enabled=true, or write store in config" -}}
  {{- end -}}
{{- end -}}
{{ $text | replace "\r\n" "\n" | trimSuffix "\n" }}
{{- if not (hasKey $written "key_cache") }}
key_cache: {directory: /var/cache/claimgate}
{{- end }}
{{- if not (hasKey $written "shutdown") }}
shutdown: {delay: 5s}
{{- end }}
{{- if .Values.redis.enabled }}
store:
  redis: redis://:${env:REDIS_PASSWORD}@{{ include "claimgate.name" . }}-redis:6379
  encryption_key: ${env:STORE_KEY}
{{- end }}
{{ end -}}
