# Whoever can reach the app directly can claim any tenant, so only the proxy may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: app-only-from-tenantry
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: app }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: tenantry }
---
# The metrics name tenants and need no token, so the admin port is for the app and for monitoring alone.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tenantry
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: tenantry }
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: http
    - ports:
        - port: admin
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: app }
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
