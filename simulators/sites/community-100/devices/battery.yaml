# All values are assumed.
type: battery
capacity_kwh: 100
min_kwh: 20
initial_kwh: 50
final_min_kwh: 50
max_charge_kw: 50
max_discharge_kw: 50
rated_kva: 80
charge_efficiency: 0.95
discharge_efficiency: 0.95
throughput_cost_per_kwh: 0.02
