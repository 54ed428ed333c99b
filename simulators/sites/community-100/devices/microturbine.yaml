# All values are assumed.
type: generator
min_kw: 10
max_kw: 55
rated_kva: 70
min_power_factor: 0.7
no_load_cost_per_h: 2.4
blocks:
- {kw: 15, cost_per_kwh: 0.15}
- {kw: 15, cost_per_kwh: 0.18}
- {kw: 15, cost_per_kwh: 0.21}
startup_cost: 1.5
min_up_h: 1
min_down_h: 0.5
