# The test microgrid of the Almería study (see docs/papers.md), on its bases of 10 kW and 100 V. Values are
# the study's unless marked as assumed. Its curves are published only as figures, so the series are
# synthetic, and which device stands at which bus is assumed.
# The series cover one day: plan with --start 2026-06-21T00:00+02:00.
name: almeria
timezone: Europe/Madrid
currency: USD
horizon: {step_minutes: 60, steps: 24}
grid:
  bus: 1
  # 0.014 + 0.020 P + 0.006 P² an hour, with P assumed to be in units of 10 kW.
  fixed_cost_per_h: 0.014
  price_per_kwh: 0.002
  cost_per_kw2h: 6.0e-05
  max_import_kw: 40
  min_kvar: -10
  max_kvar: 15
network:
  nominal_kv: 0.1
  voltage_min_pu: 0.95
  voltage_max_pu: 1.05
  lines:
  - {from: 1, to: 2, r_ohm: 0.00029, x_ohm: 0.00086}
  - {from: 2, to: 3, r_ohm: 0.00029, x_ohm: 0.00086}
  - {from: 3, to: 4, r_ohm: 0.00029, x_ohm: 0.00086}
  - {from: 4, to: 5, r_ohm: 0.00029, x_ohm: 0.00086}
  - {from: 5, to: 9, r_ohm: 0.00029, x_ohm: 0.00086}
  # The same impedance per unit as the lines, which for 4 - 7 is assumed. So are rated_kva and to_kv.
  transformers:
  - {from: 3, to: 6, from_kv: 0.1, to_kv: 0.4, rated_kva: 50, uk_percent: 0.454, copper_loss_percent: 0.145}
  - {from: 4, to: 7, from_kv: 0.1, to_kv: 0.4, rated_kva: 50, uk_percent: 0.454, copper_loss_percent: 0.145}
  - {from: 5, to: 8, from_kv: 0.1, to_kv: 0.4, rated_kva: 50, uk_percent: 0.454, copper_loss_percent: 0.145}
  - {from: 9, to: 10, from_kv: 0.1, to_kv: 0.4, rated_kva: 50, uk_percent: 0.454, copper_loss_percent: 0.145}
devices:
- {name: laboratory, bus: 2, settings: devices/laboratory.yaml}
- {name: solar, bus: 6, settings: devices/solar.yaml}
- {name: wind, bus: 7, settings: devices/wind.yaml}
- {name: battery, bus: 8, settings: devices/battery.yaml}
- {name: car1, bus: 10, settings: devices/car1.yaml}
- {name: car2, bus: 10, settings: devices/car2.yaml}
- {name: car3, bus: 10, settings: devices/car3.yaml}
- {name: car4, bus: 10, settings: devices/car4.yaml}
