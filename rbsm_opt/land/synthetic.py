"""Seeded cities with assumed parameters, for experiments, tests and benchmarks."""

from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.land.market import LandMarket


def synthetic_city(
    agents: int = 4,
    types: int = 2,
    zones: int = 5,
    *,
    externality: float = 0.3,
    room: float = 1.0,
    seed: int = 0,
) -> LandMarket:
    """A city with two endogenous attributes and two regulations a zone, many of which bind.

    Parameters
    ----------
    agents, types, zones
        How many clusters, types of dwelling and zones. Santiago's size is 65, 12 and 404.
    externality
        Scales the tastes for the endogenous attributes.
    room
        The limits lie a little above a supply drawn at random, so the city is always feasible. This scales
        that margin: with less, more limits bind.
    seed
        Of all random draws.

    Returns
    -------
    LandMarket

    Examples
    --------
    >>> synthetic_city(agents=4, types=2, zones=5)
    <LandMarket: 4 clusters, 2 types, 5 zones>
    """
    random = np.random.default_rng(seed)
    sizes = {"a": agents, "t": types, "z": zones}
    agent, kind, zone = ([f"{letter}{n + 1}" for n in range(size)] for letter, size in sizes.items())
    counts = np.round(random.uniform(0.3, 1.7, agents) * 300 * types * zones / agents)
    income = random.lognormal(0, 0.5, agents)
    size, floors = np.linspace(0.5, 2.0, types), random.permutation(np.linspace(0.2, 1.0, types))
    land = size / (1 + 3 * floors)
    supply = random.lognormal(0, 0.5, (zones, 1)) * random.lognormal(0, 0.5, (zones, types))
    supply *= counts.sum() / supply.sum()
    margins = random.uniform(1 + 0.1 * room, 1 + 0.7 * room, 2 * zones)
    limits = np.concatenate([supply.sum(axis=1), supply @ land]) * margins

    def values(mean: Any, **keys: list[str]) -> pd.DataFrame:
        (down, rows), (across, tops) = keys.items()
        value = random.normal(mean, 0.3, (len(rows), len(tops))).ravel()
        return pd.DataFrame({down: np.repeat(rows, len(tops)), across: tops * len(rows), "value": value})

    tastes = {
        "size": income,
        "access": random.normal(0.4, 0.3, agents),
        "mean_income": externality * income,
        "mean_floors": -externality * random.uniform(0, 0.7, agents),
    }
    names, weights = np.repeat([["dwellings", "land"], ["", "land"]], zones, axis=1)
    return LandMarket(
        agents=pd.DataFrame({"agent": agent, "count": counts, "income": income}),
        zones=pd.DataFrame({"zone": zone, "access": random.normal(0, 1, zones)}),
        types=pd.DataFrame({"type": kind, "size": size, "floors": floors, "land": land}),
        tastes=pd.DataFrame({"agent": agent, **tastes}),
        bids=values(0.0, agent=agent, zone=zone),
        costs=values(size, zone=zone, type=kind),
        regulations=pd.DataFrame({"regulation": names, "zone": zone * 2, "limit": limits, "weight": weights}),
        attributes={
            "mean_income": {"of": "income", "over": "agents", "as": "mean"},
            "mean_floors": {"of": "floors", "over": "supply", "as": "mean"},
        },
    )
