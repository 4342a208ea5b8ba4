apiVersion: 1
providers:
  - name: rcps-ops
    type: file
    options:
      path: /etc/grafana/dashboards
