"""A forecast that exchanges matrices with a transport model: trips go out, and travel times come back.

The transport model here is a stand-in of a few lines, and all of its figures are assumed. A real one would
read the trips from a file and write an OMX file, whose path `model.replace(travel=...)` takes as well.
"""

import numpy as np
import pandas as pd

import rbsm_opt as rb

region = rb.load("models/region")
agents = region.tables["agents"].set_index("agent")
today = region.travel_matrix("minutes")


def commutes(location, minutes):
    """A trip from each household to a job, the nearer the likelier: homes down, workplaces across."""
    by_zone = location.groupby(["zone", "agent"]).sum().unstack().loc[minutes.index]
    households, jobs = by_zone @ (agents["submarket"] == "homes"), by_zone @ agents["jobs"].fillna(0)
    pull = np.exp(-0.08 * minutes) * jobs
    return pull.mul(households / pull.sum(axis=1), axis=0)


def slowness(trips):
    """Half of a trip is on the roads of each of its ends, which slow with the fourth power of their load."""
    delay = (1 + 0.15 * ((trips.sum(axis=0) + trips.sum(axis=1)) / capacity) ** 4).to_numpy()
    return pd.DataFrame(np.add.outer(delay, delay) / 2, trips.index, trips.columns)


base_trips = commutes(region.solve("newton").location, today)
capacity = base_trips.sum(axis=0) + base_trips.sum(axis=1)  # today the roads are just full
free_flow = today / slowness(base_trips)


def transport(year, model, last):
    trips = commutes(last.location, model.travel_matrix("minutes"))
    minutes = free_flow * slowness(trips)
    print(f"{year}: the mean commute takes {np.average(minutes, weights=trips):.1f} minutes")
    return model.replace(travel={"minutes": minutes})


scenario = {
    "periods": range(2025, 2045, 5),
    "movers": 0.12,
    "change": [{"table": "agents", "column": "count", "grow": 0.008}],
}
congested = rb.forecast(region, scenario, between=transport, formulation="newton")
free = rb.forecast(region, scenario, formulation="newton")

print("\nWhat growing congestion does to each county by 2040:")
print((congested.totals_by("county", "submarket") - free.totals_by("county", "submarket")).loc[2040].round(2))
