{{- $config := include "claimgate.config" . | fromYaml -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "claimgate.name" . }}
  labels: {{- include "claimgate.selector" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicaCount }}
  selector:
    matchLabels: {{- include "claimgate.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "claimgate.selector" . | nindent 8 }}
      annotations:
        # Variables are read at the start, and a reload cannot apply every setting.
        checksum/config: {{ list (include "claimgate.config" .) .Values.secrets | toJson | sha256sum }}
    spec:
      automountServiceAccountToken: {{ contains "\"preset\":\"kubernetes\"" (toJson $config) }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "claimgate.selector" . | nindent 14 }}
      containers:
        - name: claimgate
          image: {{ printf "%s:%s" (required "image.repository is required" .Values.image.repository) (.Values.image.tag | default .Chart.AppVersion) | quote }}
          env:
            - {name: CLAIMGATE_CONFIG, value: /etc/claimgate/config.yaml}
            - {name: CLAIMGATE_LISTEN, value: "0.0.0.0:4180"}
            - {name: CLAIMGATE_ADMIN_LISTEN, value: "0.0.0.0:4181"}
          {{- if or .Values.existingSecret .Values.secrets }}
          envFrom:
            - secretRef: {name: {{ include "claimgate.secretName" . | quote }}}
          {{- end }}
          ports:
            - {name: gate, containerPort: 4180}
            - {name: gate-admin, containerPort: 4181}
          livenessProbe:
            httpGet: {path: /healthz, port: 4181}
          readinessProbe:
            httpGet: {path: /readyz, port: 4181}
            periodSeconds: 2
          resources: {{ toJson .Values.resources }}
          securityContext: {{- include "claimgate.restricted" . | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/claimgate, readOnly: true}
            - {name: keys, mountPath: /var/cache/claimgate}
            {{- if or .Values.existingSecret .Values.secrets }}
            - {name: secrets, mountPath: /run/secrets/claimgate, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ include "claimgate.name" . }}}
        - name: keys
          emptyDir: {sizeLimit: 16Mi}
        {{- if or .Values.existingSecret .Values.secrets }}
        - name: secrets
          secret: {secretName: {{ include "claimgate.secretName" . | quote }}}
        {{- end }}
