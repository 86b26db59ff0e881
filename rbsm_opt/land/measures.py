"""The measures of a city, each defined once: for results, policy, forecasts and appraisals.

Welfare is the gain from an allocation, in money, and is the objective of the `entropy` formulation:

    sum N bids - sum S cost + the mechanisms' parts + tolls
    - (1 / mu) sum N ln(N / (H U)) - (1 / lambda) sum S (ln(S / size) - 1)

A vacant unit counts as one more occupant. Subsidies and taxes are transfers and are left out. In equilibrium
it is also the sum of the parties' gains, up to a constant:

    sum U r + sum H surplus - sum N subsidy - building_cost + other_gains + gains_outside
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from rbsm_opt.errors import InputError
from rbsm_opt.land.arithmetic import TINY, constant, only, with_axis, x_log_x
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array
from rbsm_opt.land.mechanisms.base import BuiltIn, Mechanism, built_ins, carried, defines, evaluate, weighted
from rbsm_opt.land.mechanisms.demolition import Demolition
from rbsm_opt.land.mechanisms.migration import Migration
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.mechanisms.roads import Roads

Submarkets = dict[str, tuple[pd.Index, pd.Index]]  # the types and the clusters of each, by its name


def welfare(city: City) -> float:
    data, located, new = city.data, city.located, city.new_units
    value = (located * data.bids).sum() - (new * data.costs).sum()
    value += sum(evaluate(one, "welfare", city) for one in data.mechanisms) + tolls(city)
    sorting = x_log_x(located).sum() + x_log_x(city.vacant).sum() - x_log_x(city.units).sum()
    return float(value - (sorting - x_log_x(city.counts).sum()) / data.mu - worse_sites(city).sum())


def surplus(city: City) -> Array:
    """What its home is worth to one agent of each cluster, less the rent, up to a constant."""
    return sum((evaluate(one, "surplus", city) for one in built_ins(city.data)), -city.levels)


def unit_costs(city: City) -> Array:
    """What is spent on one more new unit, before any subsidy or tax, [zone, type, supplier]."""
    paid = [one for one in city.data.mechanisms if not isinstance(one, BuiltIn) or one.is_paid]
    return sum((evaluate(one, "cost", city) for one in paid), city.data.costs)


def building_cost(city: City) -> Array:
    """Of all new units, as welfare counts it."""
    gains = sum(_beyond_bids(one, city) for one in city.data.mechanisms if defines(one, "cost"))
    return (city.new_units * city.data.costs).sum() + worse_sites(city).sum() - gains


def other_gains(city: City) -> Array | float:
    """Welfare that shows in no rent, bid level or cost: from stayers' access, or users' mechanisms."""
    return sum(_beyond_bids(one, city) for one in carried(city.data) if not defines(one, "cost"))


def gains_outside(city: City) -> Any:
    """Welfare outside the land market: migrants' alternatives, cleared sites, capped tenancies, tolls."""
    mechanisms = Migration.of(city.data), Demolition.of(city.data)
    tenancies = tenancy_values(city).sum() if RentCaps.of(city.data) else 0.0
    return sum((evaluate(one, "welfare", city) for one in mechanisms if one), tenancies + tolls(city))


def agents_gain(city: City) -> float:
    """What all agents together add to welfare, with those who have come or gone."""
    migration = Migration.of(city.data)
    each = np.nan_to_num(surplus(city)) - np.euler_gamma / city.data.mu
    return float(city.counts @ each + (migration.welfare(city) if migration else 0.0))


def site_values(city: City) -> Array:
    """What owners make of the sites that they clear, [zone, type]."""
    demolition = Demolition.of(city.data)
    return evaluate(demolition, "site_values", city) if demolition else np.zeros(city.data.stock.shape)


def tenancy_values(city: City) -> Array:
    """What all tenants would pay on top of a capped rent, [zone, type]. It is in no cluster's `surplus`."""
    return city.located.sum(axis=2) * city.cap_gaps


def owner_taxes(city: City) -> Array:
    """On all units, [zone, type]. Owners pay them out of the rents."""
    return city.units * city.data.owner_taxes


def tolls(city: City) -> Any:
    """All that is paid on the roads."""
    return roads.revenue(city) if (roads := Roads.of(city.data)) else 0.0


def outlay(city: City) -> Array:
    """Subsidies less taxes, fees and tolls."""
    building = (city.new_units * city.data.construction_subsidies).sum()
    return city.subsidies_paid + building - owner_taxes(city).sum() - tolls(city)


def _beyond_bids(mechanism: Mechanism, city: City) -> Any:
    """What a mechanism adds to welfare, less what reaches rents and levels by way of bids."""
    if not defines(mechanism, "bid"):
        return evaluate(mechanism, "welfare", city)
    if not (defines(mechanism, "welfare") or defines(mechanism, "cost")):
        return 0.0
    return evaluate(mechanism, "welfare", city) - weighted(city.movers, evaluate(mechanism, "bid", city))


def worse_sites(city: City) -> Array:
    """S (ln(S / size) - 1) / lambda: what it costs to build on ever worse sites, [zone, type, supplier]."""
    data, new = city.data, city.new_units
    sizes = data.sizes + (data.sizes == 0)
    return (x_log_x(new) - new * (1 + np.log(sizes))[..., None]) / data.lambda_


def rent_paid(city: City) -> tuple[Array, Array]:
    """The rent that agents pay, and how many pay it, [zone, type, agent].

    Every mean rent that is reported is a ratio of sums of these, so vacant units have no weight in it. Only
    the input `rent_level` is a mean over units.
    """
    return city.located * with_axis(city.rent, 2), only(city.has_rent[..., None], city.located)


def mean_rent(city: City, clusters: Sequence[str] | pd.Index) -> float:
    """What the agents of these clusters pay. It is NaN if there are none."""
    rent, paying = (part[..., city.data.agents.isin(clusters)].sum() for part in rent_paid(city))
    return float(rent / paying) if paying else np.nan


def rent_burden(city: City) -> tuple[Array, Array]:
    """Rent less subsidies, and the income that pays it, [zone, type, agent]. A burden is a ratio of sums.

    Clusters without an income do not count.
    """
    data, (rent, paying) = city.data, rent_paid(city)
    incomes = np.zeros(len(data.counts)) if data.incomes is None else np.fmax(data.incomes, 0.0)
    return (rent - paying * data.subsidies) * (incomes > 0), paying * incomes


def segregation(residents: Array, in_all: Array | None = None) -> Any:
    """Theil's index of a table [zone, group]: 0 where all zones have one mix, and 1 where none is mixed.

    `in_all` are the groups' totals, if they are known. The index is NaN for fewer than two groups.
    """
    in_all = residents.sum(axis=0) if in_all is None else in_all
    everyone = in_all.sum() + TINY
    shares, diversity = residents / everyone, -x_log_x(in_all / everyone).sum()
    within = x_log_x(shares.sum(axis=1)).sum() - x_log_x(shares).sum()
    return 1 - within / diversity if constant(diversity) > 1e-12 else np.nan


def submarkets_of(solved: Sequence[Any]) -> Submarkets:
    """Types and clusters that share no dwelling with the rest. A mean over homes and offices says nothing.

    Each of the `solved` has a `city`, and a `market` or None. A lone submarket has the name "".
    """
    cities = [one.city for one in solved]
    tables = pd.concat(pd.DataFrame(c.located.sum(axis=0), c.data.types, c.data.agents) for c in cities)
    links = tables.groupby(level=0, sort=False).sum() > 0
    links = links.loc[links.any(axis=1)]
    count, parts = connected_components(links.to_numpy() @ links.to_numpy().T)
    if count == 1:
        return {"": (tables.index.unique(), links.columns)}
    named: dict[str, str] = {}
    for reader in (one.market._reader for one in solved if one.market):
        named |= zip(reader.types, reader.inputs["types"]["submarket"], strict=True)
    members = [links.index[parts == part] for part in range(count)]
    names = [", ".join(dict.fromkeys(named.get(kind) or kind for kind in types)) for types in members]
    if len(set(names)) < count:
        names = [", ".join(types) for types in members]
    clusters = [links.columns[links.loc[own].any()] for own in members]
    return dict(zip(names, zip(members, clusters, strict=True), strict=True))


def totals(solved: Any, by: Sequence[str], types: pd.Index | None = None) -> pd.DataFrame:
    """A city's figures by groups, of all types or only these. A row that mixes submarkets has no mean rent.

    A column that types and agents share is taken from types.
    """
    city, reader, axes = solved.city, solved.market._reader, ["zone", "type", "agent"]
    homes = [[f"{key}s" for key in axes if column in reader.tables[f"{key}s"]][:1] for column in by]
    try:
        groups = [reader.grouping(column, *home) for column, home in zip(by, homes, strict=True)]
    except LookupError as problem:
        raise InputError(f"There is {problem}") from None
    sums = dict(zip(("agents", "rent", "paying"), (city.located, *rent_paid(city)), strict=True))
    if all(group.key != "agent" for group in groups):
        sums = {name: values.sum(axis=2) for name, values in sums.items()}
        sums |= {"units": city.units, "new_units": city.new, "vacant": city.vacant}
    chosen = reader.exists & reader.types.isin(reader.types if types is None else types)
    cells = np.nonzero(np.ones(np.atleast_3d(sums["agents"]).shape, bool) & chosen[..., None])
    table = pd.DataFrame({name: np.atleast_3d(values)[cells] for name, values in sums.items()})
    keys = [pd.Series(g.cells[cells[axes.index(g.key)]], name=key) for key, g in zip(by, groups, strict=True)]
    part: Any = sum(n * reader.types.isin(own) for n, (own, _) in enumerate(submarkets_of([solved]).values()))
    rows: Any = keys or np.zeros(len(table), int)
    mixed = pd.Series(part[cells[1]]).where(table["paying"] > 0).groupby(rows, sort=False).nunique() > 1
    table = table.groupby(rows, sort=False).sum()
    mean = table.pop("rent") / table.pop("paying")
    return table.assign(rent=mean.mask(mixed))
