# It arrives 30% full, never goes below 5%, and has a quarter of the car park's 39 kW.
type: ev
capacity_kwh: 24  # assumed
min_kwh: 1.2
arrival: '08:00'
departure: '18:00'
arrival_kwh: 7.2
target_kwh: 24
max_charge_kw: 9.75
max_discharge_kw: 9.75
charge_efficiency: 0.95  # assumed
discharge_efficiency: 0.95  # assumed
