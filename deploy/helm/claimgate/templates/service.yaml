apiVersion: v1
kind: Service
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.selector" . | nindent 4 }}
spec:
  selector: {{- include "claimgate.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 4180, targetPort: gate}
