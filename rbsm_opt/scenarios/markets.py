"""Land markets made from others by way of arrays, and what it takes to compare two."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, option_table
from rbsm_opt.land.formulations import FORMULATIONS
from rbsm_opt.land.market import data_of, reader_of, register_formulation
from rbsm_opt.land.measures import Submarkets
from rbsm_opt.land.mechanisms.attachment import Attachment
from rbsm_opt.land.mechanisms.migration import same_people
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.land.naming import of_households
from rbsm_opt.land.result import FREE_ENTRY
from rbsm_opt.scenarios.common import spelling
from rbsm_opt.tables import column_key
from rbsm_opt.tables.table import vouched

UNSTABLE = "an unstable equilibrium answers a change with the wrong sign. Solve it from a cold start."
UNLIKE = "tastes, mu, lambda or entry differ, or only one side has absolute rents"

BASES = {"market": "set by the market", "held": "held by rent_level", "relative": "relative to a mean of 0"}


class Registered:
    """A formulation's name, with its function if a script registered it, so that it can go to a worker."""

    def __init__(self, name: str) -> None:
        self.name, self.method = name, getattr(FORMULATIONS.get(name), "method", None)

    def here(self) -> str:
        """The name, once this process knows it."""
        if self.method is not None:
            register_formulation(self.name, self.method)
        return self.name


def preferences(market: LandMarket, relative_rents: bool) -> dict[str, str]:
    """By cluster, as text: all that sets the scale and the zero of its surplus."""
    data, reader, rules = data_of(market), reader_of(market), market.settings.get("attributes", {})
    tastes = {name: reader.tastes(name) for name in reader.inputs["tastes"].others("agent")}
    if attachment := Attachment.of(data):
        for group, strength in zip(attachment.groups, attachment.strengths, strict=True):
            tastes[f"attachment by {group.labels.name}"] = strength
    if roads := Roads.of(data):
        tastes |= {"access by road": roads.worth, "decay of trips": roads.decay * (roads.worth > 0)}
    scales, found = [float(data.mu), float(data.lambda_), data.free_entry, relative_rents], {}
    for h, agent in enumerate(data.agents):
        valued = {name: (each[h], rules.get(name)) for name, each in tastes.items() if each[h]}
        found[agent] = json.dumps([scales, valued], sort_keys=True)
    return found


def comparable(one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    """Whether gains between two cities have a meaning, given their `preferences`."""
    return all(one[agent] == other[agent] for agent in one.keys() & other.keys())


def incomparable(before: LandMarket, after: LandMarket) -> str | None:
    """What keeps the gains in one market from having their baseline in the other, if anything."""
    old, new = data_of(before), data_of(after)
    same = {
        "the clusters or their counts": new.agents.equals(old.agents) and same_people(old, new),
        "which zones there are": new.zones.equals(old.zones),
        "which types there are": new.types.equals(old.types),
        "which suppliers there are": new.suppliers.equals(old.suppliers),
        "which regulations there are": new.regulations.index.equals(old.regulations.index),
        "tastes, mu, lambda or entry": comparable(preferences(before, False), preferences(after, False)),
    }
    return next((what for what, kept in same.items() if not kept), None)


def households_in(market: LandMarket, submarkets: Submarkets) -> list[str]:
    """The clusters for which a city's one mean rent stands."""
    return [cluster for name in of_households(market.units, submarkets) for cluster in submarkets[name][1]]


def rent_note(bases: Iterable[str]) -> str:
    """A caution about the level of rents in periods or scenarios that have these values of `rent_basis`."""
    if not (found := [BASES[basis] for basis in dict.fromkeys(bases)]) or found == [BASES["market"]]:
        return ""
    effect = "as rent_basis says" if len(found) > 1 else "so their level is not a result"
    return f"Rents are {' or '.join(found)}, {effect}. {FREE_ENTRY}"


def groups_of(market: object) -> pd.DataFrame:
    """Each zone's labels, such as its county, if a land market is known."""
    if not isinstance(market, LandMarket):
        return pd.DataFrame()
    reader = reader_of(market)
    columns = [by[0] for by in reader.zone_groups().values()]
    return pd.DataFrame({name: reader.grouping(name, "zones").cells for name in columns}, reader.zones)


def with_columns(market: LandMarket, name: str, /, **columns: Any) -> pd.DataFrame:
    """One of a market's tables with columns set by name, however the table spells them."""
    table = reader_of(market).inputs.frame(name)
    own = spelling(table)
    named = {own.get(column_key(column), column): cells for column, cells in columns.items()}
    return vouched(table.assign(**named))


def unused_column(market: LandMarket, name: str) -> str:
    """A name like this one that no column of agents has."""
    return unused_column(market, f"{name}_2") if name in reader_of(market).tables["agents"] else name


def with_migration(market: LandMarket, outside: Array, rule: Mapping[str, Any]) -> LandMarket:
    """The market with this section of migration and these outside levels. Its rate may be an array."""
    own, rates = rule.get("outside"), rule["rate"]
    names = {"rate": rates, "outside": own if isinstance(own, str) else unused_column(market, "outside")}
    columns = {names["outside"]: np.nan_to_num(outside)}
    if isinstance(rates, np.ndarray):
        names["rate"] = unused_column(market, "mobility")
        columns[names["rate"]] = rates
    return market.replace(agents=with_columns(market, "agents", **columns), migration=names)


def with_options(market: LandMarket, **columns: Array) -> pd.DataFrame:
    """The table `options` with columns set from arrays [zone, type], whether or not the market has one."""
    reader = reader_of(market)
    if "options" not in reader.tables:
        return vouched(option_table(data_of(market), **columns).reset_index())
    return with_columns(market, "options", **{name: cells[reader.listed] for name, cells in columns.items()})


def with_reserves(data: LandData, reserves: Array) -> dict[str, Any]:
    """What to `replace` for these reserve rents, [zone, type], of which -inf stands for none."""
    table = cells(data, reserves)
    return {"reserve_rents": None if np.isnan(table).all() else table, "reserve_rent": None}


def cells(data: LandData, values: Array) -> Array:
    """A value table as an array [zone, type, ...], which is read far sooner than rows are.

    It has no value for an option that does not exist, or where these are not finite.
    """
    return np.where(np.isfinite(values.T) & data.exists.T, values.T, np.nan).T


def finite_table(data: LandData, values: Array) -> pd.DataFrame:
    """A value table with a row for each option whose value [zone, type] is finite."""
    table = option_table(data, value=values)
    return vouched(table[np.isfinite(table["value"])].reset_index())


def with_limits(market: LandMarket, limits: Array) -> LandMarket:
    if np.array_equal(limits, data_of(market).regulations.limit):
        return market
    return market.replace(regulations=with_columns(market, "regulations", limit=limits))
