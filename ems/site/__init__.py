"""The site file, its horizon and its time series."""
