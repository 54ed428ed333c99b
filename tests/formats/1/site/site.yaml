devices:
- bus: 0
  name: bess
  settings: bess.yaml
format: 1
grid:
  bus: 0
  price_per_kwh:
    column: value
    file: site-grid-price_per_kwh.csv
horizon:
  step_minutes: 60
  steps: 2
name: test
network:
  nominal_kv: 0.4
timezone: UTC
