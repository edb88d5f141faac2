# Not an init container, which would keep new pods from starting while the landlord is down.
apiVersion: batch/v1
kind: Job
metadata:
  name: tenantry-setup
spec:
  # A Job cannot be changed, so it removes itself and the next apply makes a new one.
  ttlSecondsAfterFinished: 30
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - name: config
          configMap: { name: tenantry }
      containers:
        - name: setup
          image: tenantry
          args: [landlord, setup]
          envFrom:
            - secretRef: { name: tenantry }
          volumeMounts:
            - { name: config, mountPath: /etc/tenantry, readOnly: true }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
