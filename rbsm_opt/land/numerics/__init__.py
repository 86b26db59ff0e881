"""The equilibrium as a square system in scaled units: its unknowns, residuals and derivatives."""
