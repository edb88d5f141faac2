apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - setup.yaml
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
  - network-policy.yaml
images:
  - name: tenantry
    newName: registry.example.com/tenantry
    newTag: 0.1.0
# The generated name ends in a hash of the file, so a change of config is a rolling update.
configMapGenerator:
  - name: tenantry
    files: [tenantry.toml]
