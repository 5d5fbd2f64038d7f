# kubectl apply -k deploy/kubernetes. Set the image here, and the Redis in weir.yaml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: weir
resources:
  - namespace.yaml
  - weir.yaml
images:
  - name: weir
    newName: weir
    newTag: local
configMapGenerator:
  - name: weir-rules
    files: [rules.yaml]
generatorOptions:
  # weir reloads its rules, so a change need not replace the pods.
  disableNameSuffixHash: true
