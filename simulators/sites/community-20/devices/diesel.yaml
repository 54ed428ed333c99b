# All values are assumed.
type: generator
min_kw: 20
max_kw: 80
rated_kva: 100
min_power_factor: 0.7
no_load_cost_per_h: 5.6
blocks:
- {kw: 20, cost_per_kwh: 0.22}
- {kw: 20, cost_per_kwh: 0.26}
- {kw: 20, cost_per_kwh: 0.31}
startup_cost: 3
min_up_h: 1
min_down_h: 0.5
