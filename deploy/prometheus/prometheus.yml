# A whole configuration. Where Prometheus has one already, copy the rule file's line and the job into it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - ems-rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

scrape_configs:
  # The rules and the dashboard rely on this job's name.
  - job_name: ems
    static_configs:
      - targets: ["127.0.0.1:9850"]
