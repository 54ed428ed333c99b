# Area and efficiency are assumed, to give the study's 9.2 kW at 1000 W/m². Its single-diode model needs
# the extra `weather`: see docs/devices.md. The column winter_w_per_m2 holds a clear winter day.
type: pv
sun_w_per_m2: {file: day.csv, column: summer_w_per_m2}
area_m2: 67.6
efficiency: 0.136
curtailable: false
