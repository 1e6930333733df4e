{{- if .Values.redis.enabled }}
{{- $name := printf "%s-redis" (include "claimgate.name" .) }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "claimgate.redisSelector" . | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: 1
  selector:
    matchLabels: {{- include "claimgate.redisSelector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "claimgate.redisSelector" . | nindent 8 }}
      annotations:
        checksum/password: {{ get .Values.secrets "REDIS_PASSWORD" | sha256sum }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      securityContext: {runAsUser: 999, runAsGroup: 999, fsGroup: 999}
      containers:
        - name: redis
          image: {{ .Values.redis.image | quote }}
          # On standard input, the password is in no list of processes.
          command:
            - sh
            - -c
            - |
              exec redis-server - --dir /data --appendonly yes <<END
              requirepass "${REDIS_PASSWORD:?is empty}"
              END
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ include "claimgate.secretName" . | quote }}, key: REDIS_PASSWORD}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: 6379}
          resources: {{ toJson .Values.redis.resources }}
          securityContext: {{- include "claimgate.restricted" . | nindent 12 }}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.redis.storageClassName }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.redis.storage | quote }}}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "claimgate.redisSelector" . | nindent 4 }}
spec:
  selector: {{- include "claimgate.redisSelector" . | nindent 4 }}
  ports:
    - {name: redis, port: 6379}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "claimgate.redisSelector" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "claimgate.redisSelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {{- include "claimgate.selector" . | nindent 14 }}
      ports: [{port: 6379}]
{{- end }}
