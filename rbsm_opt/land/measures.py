"""The measures of a city, each defined once: for results, policy, forecasts and appraisals.

Welfare is the gain from an allocation, in money, and is the objective of the `entropy` formulation:

    sum N bids - sum S cost + the mechanisms' parts
    - (1 / mu) sum N ln(N / (H U)) - (1 / lambda) sum S (ln(S / size) - 1)

A vacant unit counts as one more occupant. Subsidies are transfers and are left out. In equilibrium it is also
the sum of the parties' gains, up to a constant:

    sum U r + sum H surplus - sum N subsidy - building_cost + other_gains
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.land.arithmetic import x_log_x
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array
from rbsm_opt.land.mechanisms.base import BuiltIn, Mechanism, built_ins, carried, defines, evaluate, weighted
from rbsm_opt.land.reader import Reader


def welfare(city: City) -> float:
    data, located, new = city.data, city.located, city.new_units
    value = (located * data.bids).sum() - (new * data.costs).sum()
    value += sum(evaluate(one, "welfare", city) for one in data.mechanisms)
    sorting = x_log_x(located).sum() + x_log_x(city.vacant).sum() - x_log_x(city.units).sum()
    return float(value - (sorting - x_log_x(data.counts).sum()) / data.mu - _variety(city))


def surplus(city: City) -> Array:
    """What its home is worth to one agent of each cluster, less the rent, up to a constant."""
    return sum((evaluate(one, "surplus", city) for one in built_ins(city.data)), -city.levels)


def unit_costs(city: City) -> Array:
    """What is spent on one more new unit, before any subsidy, [zone, type, supplier]."""
    paid = [one for one in carried(city.data) if not isinstance(one, BuiltIn) or one.is_paid]
    return sum((evaluate(one, "cost", city) for one in paid), city.data.costs)


def building_cost(city: City) -> Array:
    """Of all new units, as welfare counts it."""
    gains = sum(_beyond_bids(one, city) for one in carried(city.data) if defines(one, "cost"))
    return (city.new_units * city.data.costs).sum() + _variety(city) - gains


def other_gains(city: City) -> Array | float:
    """The part of welfare that shows in no rent, bid level or cost: from users' own `Mechanism.welfare`."""
    return sum(_beyond_bids(one, city) for one in carried(city.data) if not defines(one, "cost"))


def _beyond_bids(mechanism: Mechanism, city: City) -> Any:
    """What a mechanism adds to welfare, less what reaches rents and levels by way of bids."""
    if not defines(mechanism, "bid"):
        return evaluate(mechanism, "welfare", city)
    if not (defines(mechanism, "welfare") or defines(mechanism, "cost")):
        return 0.0
    return evaluate(mechanism, "welfare", city) - weighted(city.movers, evaluate(mechanism, "bid", city))


def _variety(city: City) -> Array:
    """(1 / lambda) sum S (ln(S / size) - 1): what it costs to build on ever worse sites."""
    data, new = city.data, city.new_units
    sizes = np.where(data.sizes > 0, data.sizes, 1.0)
    return (x_log_x(new) - new * (1 + np.log(sizes))[..., None]).sum() / data.lambda_


def totals(city: City, reader: Reader, by: Sequence[str]) -> pd.DataFrame:
    """A city's figures by groups. A column that types and agents share is taken from types."""
    zones, types = np.nonzero(reader.exists)
    keys, of_agents = {}, {}
    for column in by:
        homes = [name for name in ("zones", "types", "agents") if column in reader.tables[name]]
        try:
            group = reader.grouping(column, *homes[:1])
        except LookupError as problem:
            raise InputError(f"There is {problem}") from None
        if group.key == "agent":
            of_agents[column] = group.cells
        else:
            keys[column] = group.cells[zones if group.key == "zone" else types]
    agents, rent = city.located[zones, types], city.rent[zones, types]
    paying = agents * ~np.isnan(city.rents[zones, types, None])  # in a forecast, some rents are not known
    if of_agents:
        keys = {column: cells.repeat(agents.shape[1]) for column, cells in keys.items()}
        keys |= {column: np.tile(cells, len(agents)) for column, cells in of_agents.items()}
        columns = {
            "agents": agents.ravel(),
            "paying": paying.ravel(),
            "rent": (agents * rent[:, None]).ravel(),
        }
    else:
        columns = {
            "agents": agents.sum(axis=1),
            "paying": paying.sum(axis=1),
            "units": city.units[zones, types],
            "new_units": city.new[zones, types],
            "vacant": city.vacant[zones, types],
            "rent": agents.sum(axis=1) * rent,
        }
    groups = [pd.Series(keys[column], name=column) for column in by] or np.zeros(len(zones), int)
    table = pd.DataFrame(columns).groupby(groups, sort=False).sum()
    return table.assign(rent=table["rent"] / table["paying"]).drop(columns="paying")
