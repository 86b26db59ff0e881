"""The graphical algorithm for minimum equilibrium prices, GAME (section 5.3), its dual, and budgets."""
