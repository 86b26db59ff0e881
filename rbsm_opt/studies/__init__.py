"""Work that takes many solves: comparison, calibration, forecasts, sweeps and replication."""
