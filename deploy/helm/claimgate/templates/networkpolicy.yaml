{{- if .Values.networkPolicy.proxyNamespace }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.selector" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "claimgate.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ .Values.networkPolicy.proxyNamespace | quote }}}
      ports: [{port: 4180}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ .Values.networkPolicy.monitoringNamespace | quote }}}
      ports: [{port: 4181}]
{{- end }}
