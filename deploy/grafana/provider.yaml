apiVersion: 1
providers:
  - name: claimgate
    type: file
    options: {path: /etc/grafana/dashboards}
