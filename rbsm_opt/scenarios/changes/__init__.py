"""Changes to a market's tables and settings: the language that scenarios and sweeps share. Internal."""
