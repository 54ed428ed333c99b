# After the community microgrid of Liu et al. (2019), five times over, one feeder for each.
# The coupling point's voltage and power factor are the paper's. All else here is assumed, and the
# prices are synthetic.
name: community-100
timezone: America/New_York
currency: USD
horizon: {step_minutes: 15, steps: 96}
grid:
  bus: 1
  voltage_pu: 1.01
  price_per_kwh: {file: prices.csv, column: price_per_kwh}
  max_import_kw: 750
  max_export_kw: 750
  min_power_factor: 0.95
  reactive_cost_per_kvarh: 0.02
network:
  nominal_kv: 0.48
  loss_cost_per_kwh: 0.02
  voltage_deviation: {below_pu: 0.98, above_pu: 1.02, cost_per_pu2h: 1}
  lines:
  - {from: 1, to: a2, r_ohm: 0.018, x_ohm: 0.014, max_a: 240}
  - {from: a2, to: a3, r_ohm: 0.02, x_ohm: 0.014, max_a: 220}
  - {from: a3, to: a4, r_ohm: 0.024, x_ohm: 0.014, max_a: 200}
  - {from: a4, to: a5, r_ohm: 0.028, x_ohm: 0.014, max_a: 160}
  - {from: 1, to: b2, r_ohm: 0.018, x_ohm: 0.014, max_a: 240}
  - {from: b2, to: b3, r_ohm: 0.02, x_ohm: 0.014, max_a: 220}
  - {from: b3, to: b4, r_ohm: 0.024, x_ohm: 0.014, max_a: 200}
  - {from: b4, to: b5, r_ohm: 0.028, x_ohm: 0.014, max_a: 160}
  - {from: 1, to: c2, r_ohm: 0.018, x_ohm: 0.014, max_a: 240}
  - {from: c2, to: c3, r_ohm: 0.02, x_ohm: 0.014, max_a: 220}
  - {from: c3, to: c4, r_ohm: 0.024, x_ohm: 0.014, max_a: 200}
  - {from: c4, to: c5, r_ohm: 0.028, x_ohm: 0.014, max_a: 160}
  - {from: 1, to: d2, r_ohm: 0.018, x_ohm: 0.014, max_a: 240}
  - {from: d2, to: d3, r_ohm: 0.02, x_ohm: 0.014, max_a: 220}
  - {from: d3, to: d4, r_ohm: 0.024, x_ohm: 0.014, max_a: 200}
  - {from: d4, to: d5, r_ohm: 0.028, x_ohm: 0.014, max_a: 160}
  - {from: 1, to: e2, r_ohm: 0.018, x_ohm: 0.014, max_a: 240}
  - {from: e2, to: e3, r_ohm: 0.02, x_ohm: 0.014, max_a: 220}
  - {from: e3, to: e4, r_ohm: 0.024, x_ohm: 0.014, max_a: 200}
  - {from: e4, to: e5, r_ohm: 0.028, x_ohm: 0.014, max_a: 160}
devices:
- {name: diesel_a, bus: a3, settings: devices/diesel.yaml}
- {name: microturbine_a, bus: a4, settings: devices/microturbine.yaml}
- {name: battery_a, bus: a2, settings: devices/battery.yaml}
- {name: pv_a, bus: a5, settings: devices/pv.yaml}
- {name: house1, bus: a2, settings: devices/house1.yaml}
- {name: house2, bus: a2, settings: devices/house2.yaml}
- {name: house3, bus: a2, settings: devices/house3.yaml}
- {name: house4, bus: a2, settings: devices/house4.yaml}
- {name: house5, bus: a2, settings: devices/house5.yaml}
- {name: house6, bus: a3, settings: devices/house6.yaml}
- {name: house7, bus: a3, settings: devices/house7.yaml}
- {name: house8, bus: a3, settings: devices/house8.yaml}
- {name: house9, bus: a3, settings: devices/house9.yaml}
- {name: house10, bus: a3, settings: devices/house10.yaml}
- {name: house11, bus: a4, settings: devices/house11.yaml}
- {name: house12, bus: a4, settings: devices/house12.yaml}
- {name: house13, bus: a4, settings: devices/house13.yaml}
- {name: house14, bus: a4, settings: devices/house14.yaml}
- {name: house15, bus: a4, settings: devices/house15.yaml}
- {name: house16, bus: a5, settings: devices/house16.yaml}
- {name: house17, bus: a5, settings: devices/house17.yaml}
- {name: house18, bus: a5, settings: devices/house18.yaml}
- {name: house19, bus: a5, settings: devices/house19.yaml}
- {name: house20, bus: a5, settings: devices/house20.yaml}
- {name: diesel_b, bus: b3, settings: devices/diesel.yaml}
- {name: microturbine_b, bus: b4, settings: devices/microturbine.yaml}
- {name: battery_b, bus: b2, settings: devices/battery.yaml}
- {name: pv_b, bus: b5, settings: devices/pv.yaml}
- {name: house21, bus: b2, settings: devices/house1.yaml}
- {name: house22, bus: b2, settings: devices/house2.yaml}
- {name: house23, bus: b2, settings: devices/house3.yaml}
- {name: house24, bus: b2, settings: devices/house4.yaml}
- {name: house25, bus: b2, settings: devices/house5.yaml}
- {name: house26, bus: b3, settings: devices/house6.yaml}
- {name: house27, bus: b3, settings: devices/house7.yaml}
- {name: house28, bus: b3, settings: devices/house8.yaml}
- {name: house29, bus: b3, settings: devices/house9.yaml}
- {name: house30, bus: b3, settings: devices/house10.yaml}
- {name: house31, bus: b4, settings: devices/house11.yaml}
- {name: house32, bus: b4, settings: devices/house12.yaml}
- {name: house33, bus: b4, settings: devices/house13.yaml}
- {name: house34, bus: b4, settings: devices/house14.yaml}
- {name: house35, bus: b4, settings: devices/house15.yaml}
- {name: house36, bus: b5, settings: devices/house16.yaml}
- {name: house37, bus: b5, settings: devices/house17.yaml}
- {name: house38, bus: b5, settings: devices/house18.yaml}
- {name: house39, bus: b5, settings: devices/house19.yaml}
- {name: house40, bus: b5, settings: devices/house20.yaml}
- {name: diesel_c, bus: c3, settings: devices/diesel.yaml}
- {name: microturbine_c, bus: c4, settings: devices/microturbine.yaml}
- {name: battery_c, bus: c2, settings: devices/battery.yaml}
- {name: pv_c, bus: c5, settings: devices/pv.yaml}
- {name: house41, bus: c2, settings: devices/house1.yaml}
- {name: house42, bus: c2, settings: devices/house2.yaml}
- {name: house43, bus: c2, settings: devices/house3.yaml}
- {name: house44, bus: c2, settings: devices/house4.yaml}
- {name: house45, bus: c2, settings: devices/house5.yaml}
- {name: house46, bus: c3, settings: devices/house6.yaml}
- {name: house47, bus: c3, settings: devices/house7.yaml}
- {name: house48, bus: c3, settings: devices/house8.yaml}
- {name: house49, bus: c3, settings: devices/house9.yaml}
- {name: house50, bus: c3, settings: devices/house10.yaml}
- {name: house51, bus: c4, settings: devices/house11.yaml}
- {name: house52, bus: c4, settings: devices/house12.yaml}
- {name: house53, bus: c4, settings: devices/house13.yaml}
- {name: house54, bus: c4, settings: devices/house14.yaml}
- {name: house55, bus: c4, settings: devices/house15.yaml}
- {name: house56, bus: c5, settings: devices/house16.yaml}
- {name: house57, bus: c5, settings: devices/house17.yaml}
- {name: house58, bus: c5, settings: devices/house18.yaml}
- {name: house59, bus: c5, settings: devices/house19.yaml}
- {name: house60, bus: c5, settings: devices/house20.yaml}
- {name: diesel_d, bus: d3, settings: devices/diesel.yaml}
- {name: microturbine_d, bus: d4, settings: devices/microturbine.yaml}
- {name: battery_d, bus: d2, settings: devices/battery.yaml}
- {name: pv_d, bus: d5, settings: devices/pv.yaml}
- {name: house61, bus: d2, settings: devices/house1.yaml}
- {name: house62, bus: d2, settings: devices/house2.yaml}
- {name: house63, bus: d2, settings: devices/house3.yaml}
- {name: house64, bus: d2, settings: devices/house4.yaml}
- {name: house65, bus: d2, settings: devices/house5.yaml}
- {name: house66, bus: d3, settings: devices/house6.yaml}
- {name: house67, bus: d3, settings: devices/house7.yaml}
- {name: house68, bus: d3, settings: devices/house8.yaml}
- {name: house69, bus: d3, settings: devices/house9.yaml}
- {name: house70, bus: d3, settings: devices/house10.yaml}
- {name: house71, bus: d4, settings: devices/house11.yaml}
- {name: house72, bus: d4, settings: devices/house12.yaml}
- {name: house73, bus: d4, settings: devices/house13.yaml}
- {name: house74, bus: d4, settings: devices/house14.yaml}
- {name: house75, bus: d4, settings: devices/house15.yaml}
- {name: house76, bus: d5, settings: devices/house16.yaml}
- {name: house77, bus: d5, settings: devices/house17.yaml}
- {name: house78, bus: d5, settings: devices/house18.yaml}
- {name: house79, bus: d5, settings: devices/house19.yaml}
- {name: house80, bus: d5, settings: devices/house20.yaml}
- {name: diesel_e, bus: e3, settings: devices/diesel.yaml}
- {name: microturbine_e, bus: e4, settings: devices/microturbine.yaml}
- {name: battery_e, bus: e2, settings: devices/battery.yaml}
- {name: pv_e, bus: e5, settings: devices/pv.yaml}
- {name: house81, bus: e2, settings: devices/house1.yaml}
- {name: house82, bus: e2, settings: devices/house2.yaml}
- {name: house83, bus: e2, settings: devices/house3.yaml}
- {name: house84, bus: e2, settings: devices/house4.yaml}
- {name: house85, bus: e2, settings: devices/house5.yaml}
- {name: house86, bus: e3, settings: devices/house6.yaml}
- {name: house87, bus: e3, settings: devices/house7.yaml}
- {name: house88, bus: e3, settings: devices/house8.yaml}
- {name: house89, bus: e3, settings: devices/house9.yaml}
- {name: house90, bus: e3, settings: devices/house10.yaml}
- {name: house91, bus: e4, settings: devices/house11.yaml}
- {name: house92, bus: e4, settings: devices/house12.yaml}
- {name: house93, bus: e4, settings: devices/house13.yaml}
- {name: house94, bus: e4, settings: devices/house14.yaml}
- {name: house95, bus: e4, settings: devices/house15.yaml}
- {name: house96, bus: e5, settings: devices/house16.yaml}
- {name: house97, bus: e5, settings: devices/house17.yaml}
- {name: house98, bus: e5, settings: devices/house18.yaml}
- {name: house99, bus: e5, settings: devices/house19.yaml}
- {name: house100, bus: e5, settings: devices/house20.yaml}
