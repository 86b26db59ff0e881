"""The first stage: a linear program that shows that a market has room, or explains why it has none."""
