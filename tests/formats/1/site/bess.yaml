capacity_kwh: 10
format: 1
initial_kwh: 0
max_charge_kw: 4
max_discharge_kw: 4
type: battery
