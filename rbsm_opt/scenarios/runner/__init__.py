"""Many solves, of which any may fail, hang or die: for sweeps, stress tests and comparisons. Internal."""
