type: wind
speed_m_per_s: {file: day.csv, column: wind_m_per_s}
swept_area_m2: 200  # assumed
power_coefficient: 0.4  # assumed
rated_kw: 38
curtailable: false
rated_kva: 41  # assumed
min_kvar: -15
max_kvar: 10
