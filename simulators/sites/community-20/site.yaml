# After the community microgrid of Liu et al. (2019).
# The coupling point's voltage and power factor are the paper's. All else here is assumed, and the
# prices are synthetic.
name: community-20
timezone: America/New_York
currency: USD
horizon: {step_minutes: 15, steps: 96}
grid:
  bus: 1
  voltage_pu: 1.01
  price_per_kwh: {file: prices.csv, column: price_per_kwh}
  max_import_kw: 150
  max_export_kw: 150
  min_power_factor: 0.95
  reactive_cost_per_kvarh: 0.02
network:
  nominal_kv: 0.48
  loss_cost_per_kwh: 0.02
  voltage_deviation: {below_pu: 0.98, above_pu: 1.02, cost_per_pu2h: 1}
  lines:
  - {from: 1, to: 2, r_ohm: 0.018, x_ohm: 0.014, max_a: 240}
  - {from: 2, to: 3, r_ohm: 0.02, x_ohm: 0.014, max_a: 220}
  - {from: 3, to: 4, r_ohm: 0.024, x_ohm: 0.014, max_a: 200}
  - {from: 4, to: 5, r_ohm: 0.028, x_ohm: 0.014, max_a: 160}
devices:
- {name: diesel, bus: 3, settings: devices/diesel.yaml}
- {name: microturbine, bus: 4, settings: devices/microturbine.yaml}
- {name: battery, bus: 2, settings: devices/battery.yaml}
- {name: pv, bus: 5, settings: devices/pv.yaml}
- {name: house1, bus: 2, settings: devices/house1.yaml}
- {name: house2, bus: 2, settings: devices/house2.yaml}
- {name: house3, bus: 2, settings: devices/house3.yaml}
- {name: house4, bus: 2, settings: devices/house4.yaml}
- {name: house5, bus: 2, settings: devices/house5.yaml}
- {name: house6, bus: 3, settings: devices/house6.yaml}
- {name: house7, bus: 3, settings: devices/house7.yaml}
- {name: house8, bus: 3, settings: devices/house8.yaml}
- {name: house9, bus: 3, settings: devices/house9.yaml}
- {name: house10, bus: 3, settings: devices/house10.yaml}
- {name: house11, bus: 4, settings: devices/house11.yaml}
- {name: house12, bus: 4, settings: devices/house12.yaml}
- {name: house13, bus: 4, settings: devices/house13.yaml}
- {name: house14, bus: 4, settings: devices/house14.yaml}
- {name: house15, bus: 4, settings: devices/house15.yaml}
- {name: house16, bus: 5, settings: devices/house16.yaml}
- {name: house17, bus: 5, settings: devices/house17.yaml}
- {name: house18, bus: 5, settings: devices/house18.yaml}
- {name: house19, bus: 5, settings: devices/house19.yaml}
- {name: house20, bus: 5, settings: devices/house20.yaml}
