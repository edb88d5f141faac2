apiVersion: apps/v1
kind: Deployment
metadata:
  name: tenantry
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: tenantry }
  template:
    metadata:
      labels: { app.kubernetes.io/name: tenantry }
    spec:
      # Above drain_delay plus drain_timeout plus 20 s for the last events, moves and imports.
      terminationGracePeriodSeconds: 60
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: tenantry }
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - name: config
          configMap: { name: tenantry }
      containers:
        - name: tenantry
          image: tenantry
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9180 }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
          envFrom:
            - secretRef: { name: tenantry }
          volumeMounts:
            - { name: config, mountPath: /etc/tenantry, readOnly: true }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
