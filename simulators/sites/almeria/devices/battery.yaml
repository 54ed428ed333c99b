# From 20% to 95% of an assumed 60 kWh, starting at 90%.
type: battery
capacity_kwh: 57
min_kwh: 12
initial_kwh: 54
max_charge_kw: 12
max_discharge_kw: 12
charge_efficiency: 0.95  # assumed
discharge_efficiency: 0.95  # assumed
