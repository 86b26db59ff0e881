"""Changes to a market, sweeps over them, and the one way of running many solves."""
