# The series is synthetic.
type: pv
forecast_kw: {file: day.csv, column: pv_kw}
