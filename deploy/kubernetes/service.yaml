apiVersion: v1
kind: Service
metadata:
  name: tenantry
spec:
  type: LoadBalancer
  # Keeps the client's address.
  externalTrafficPolicy: Local
  selector: { app.kubernetes.io/name: tenantry }
  ports:
    - { name: http, port: 80, targetPort: http }
---
# Headless, so that Prometheus can find each pod by DNS, also one that is not ready.
apiVersion: v1
kind: Service
metadata:
  name: tenantry-admin
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: tenantry }
  ports:
    - { name: admin, port: 9180, targetPort: admin }
