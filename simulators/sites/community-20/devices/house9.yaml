type: house
# From Liu et al. (2019).
hvac: {kw: 5, cop: 3}
setpoint_c: 23
band_c: 2
discomfort_per_ch: 0.05
power_factor: 0.9
max_shed_fraction: 0.1
shed_cost_per_kwh: 2.0
# Assumed. The series are synthetic.
building:
  indoor_kwh_per_c: 2.41
  mass_kwh_per_c: 11.39
  indoor_to_ambient_c_per_kw: 2.22
  window_m2: 6.11
initial_c: 23.3
ambient_c: {file: day.csv, column: ambient_c}
sun_w_per_m2: {file: day.csv, column: sun_w_per_m2}
forecast_kw: {file: day.csv, column: other_kw}
