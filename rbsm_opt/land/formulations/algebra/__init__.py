"""The building blocks that the Pyomo formulations share."""
