global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The alert rules look for this job's name. List every process of a cluster.
  - job_name: rcps-ops
    static_configs:
      - targets: ["rcps-ops:9712"]
