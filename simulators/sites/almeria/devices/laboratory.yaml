type: load
forecast_kw: {file: day.csv, column: load_kw}
power_factor: 0.95  # assumed
