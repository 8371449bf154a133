# The receivers send nowhere until they are given an address. Alerts show in Alertmanager's own page either way.
route:
  receiver: operations
  group_by: [job, alertname, limit]
  group_wait: 10s
  repeat_interval: 4h
  routes:
    - receiver: limit-office
      matchers: [team = limits]
      group_wait: 0s
      group_interval: 1m
      repeat_interval: 1h

inhibit_rules:
  - source_matchers: [alertname = TailwatchFiguresStale]
    target_matchers: [alertname = TailwatchInputLag]
    equal: [job]

receivers:
  - name: limit-office
    # webhook_configs: [{ url: "https://chat.example/hooks/limits" }]
  - name: operations
