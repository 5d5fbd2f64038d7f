# The chart's values that envoyfilter.yaml is made with. It limits Istio's ingress gateway through the
# weir of deploy/kubernetes.
istio: {enabled: true}
