"""A forecast in which a transport model updates accessibility. All of its figures are assumed."""

import pandas as pd

import rbsm_opt as rb

market = rb.load("models/prototype")
free_flow = market.tables["zones"].set_index("zone")["access"]
capacity = pd.Series({"centre": 40, "north": 22, "east": 20, "south": 30, "west": 30})


def transport(year, model, last):
    """Each household makes one trip, and a zone's road slows with the fourth power of its load."""
    trips = last.location.groupby("zone").sum()
    access = free_flow / (1 + 0.15 * (trips / capacity) ** 4)
    zones = model.tables["zones"]
    return model.replace(zones=zones.assign(access=zones["zone"].map(access)))


scenario = {
    "periods": range(2025, 2045, 5),
    "movers": 0.1,
    "redevelopment": 0.02,
    "change": [{"table": "agents", "column": "count", "grow": 0.01}],
}
congested = rb.forecast(market, scenario, between=transport)
free = rb.forecast(market, scenario)

print(congested)
print("\nWhat congestion does to the households of each zone:")
print((congested.location - free.location).groupby(["period", "zone"], sort=False).sum().unstack().round(2))
