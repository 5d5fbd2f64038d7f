global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # Every replica behind one name. In Kubernetes, that is weir-pods.weir.svc.cluster.local.
  - job_name: weir
    dns_sd_configs:
      - {names: [weir], type: A, port: 8080, refresh_interval: 5s}
