# Prometheus rules for carpool. Tune the thresholds to your traffic.
groups:
  - name: carpool
    rules:
      - alert: CarpoolServerDown
        expr: carpool_server_up == 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.server }}"
      - alert: CarpoolErrors
        expr: >
          sum by (pool) (rate(carpool_errors_total[5m]))
          > 0.01 * sum by (pool) (rate(carpool_requests_total[5m]))
        for: 5m
        annotations:
          summary: "Over 1% of the requests to pool {{ $labels.pool }} fail"
      - alert: CarpoolServerSlow
        expr: >
          histogram_quantile(0.99, sum by (server, le) (rate(carpool_server_latency_seconds_bucket[5m])))
          > 0.05
        for: 10m
        annotations:
          summary: "{{ $labels.server }} takes over 50 ms at p99"
      - alert: CarpoolDebtNearItsBound
        expr: carpool_server_owed_deletes > 50000
        annotations:
          summary: "{{ $labels.server }} is owed half of the default max_owed_keys"
      - alert: CarpoolShedding
        expr: rate(carpool_shed_requests_total[5m]) + rate(carpool_rejected_connections_total[5m]) > 0
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} refuses requests or clients for want of room"
      - alert: CarpoolReloadFailed
        expr: carpool_reload_failed == 1
        annotations:
          summary: "{{ $labels.instance }} refused its changed configuration, and runs the old one"
