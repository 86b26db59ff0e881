"""A city that is given and not solved for, observed or of a past period: its limits and its tables."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.limits import use_of
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.result import state_of
from rbsm_opt.scenarios.common import spelling
from rbsm_opt.tables import column_key
from rbsm_opt.tables.table import vouched

TIGHT = 1e-7  # use this close to a limit, relative to both, is equal to it
NEARLY_FULL = 0.01  # a limit with less slack than this may have a shadow price
DOUBT = 3.0  # standard errors
UNSTABLE = "an unstable equilibrium answers a change with the wrong sign. Solve it from a cold start."
UNLIKE = "tastes, mu, lambda or entry differ, or only one side has absolute rents"


@dataclass(frozen=True, eq=False)
class Compliance:
    """How a city stands with its regulations. All are by regulation."""

    used: Array
    error: Array  # the standard error of `used`, where units are known only from the sample
    slack: Array
    size: Array  # what the slack is small or large against

    @classmethod
    def of(cls, data: LandData, units: Array, variance: Array | float = 0.0) -> "Compliance":
        rules, (used, gross) = data.regulations, use_of(data, units)
        error = np.sqrt(rules.weights**2 @ np.broadcast_to(variance, units.shape).ravel())
        return cls(used, error, rules.sign * (rules.limit - used), (np.abs(rules.limit) + gross) / 2)

    @property
    def broken(self) -> Mask:
        return self.slack < -TIGHT * self.size - DOUBT * self.error

    @property
    def tight(self) -> Mask:
        return self.slack <= TIGHT * self.size

    @property
    def may_bind(self) -> Mask:
        return self.slack <= NEARLY_FULL * self.size + DOUBT * self.error


def rent_basis(result: LandResult) -> str:
    """'relative' if some rents have no level, 'held' if `rent_level` sets some, and otherwise 'market'."""
    return (
        "relative" if result.relative_rents else "held" if state_of(result).economy.rent_groups else "market"
    )


def preferences(market: LandMarket, relative_rents: bool) -> pd.Series:
    """By cluster, as text: all that sets the scale and the zero of its surplus."""
    data, reader, rules = data_of(market), reader_of(market), market.settings.get("attributes", {})
    tastes = {name: reader.tastes(name) for name in reader.inputs["tastes"].others("agent")}
    scales = [float(data.mu), float(data.lambda_), data.free_entry, relative_rents]
    valued = (
        {name: (each[h], rules.get(name)) for name, each in tastes.items() if each[h]}
        for h in range(len(data.agents))
    )
    return pd.Series([json.dumps([scales, own], sort_keys=True) for own in valued], data.agents)


def comparable(one: pd.Series, other: pd.Series) -> bool:
    """Whether gains between two cities have a meaning, given their `preferences`."""
    shared = one.index.intersection(other.index)
    return bool((one[shared] == other[shared]).all())


def option_table(data: LandData, **columns: Array) -> pd.DataFrame:
    """Arrays [zone, type] as columns, with a row for each option that exists."""
    options = pd.MultiIndex.from_product([data.zones, data.types])[data.exists.ravel()]
    return pd.DataFrame({name: values[data.exists] for name, values in columns.items()}, options)


def with_columns(market: LandMarket, name: str, /, **columns: Any) -> pd.DataFrame:
    """One of a market's tables with columns set by name, however the table spells them."""
    table = reader_of(market).inputs.frame(name)
    own = spelling(table)
    named = {own.get(column_key(column), column): cells for column, cells in columns.items()}
    return vouched(table.assign(**named))


def with_options(market: LandMarket, **columns: Array) -> pd.DataFrame:
    """The table `options` with columns set from arrays [zone, type], whether or not the market has one."""
    reader = reader_of(market)
    if "options" not in reader.tables:
        return vouched(option_table(data_of(market), **columns).reset_index())
    return with_columns(market, "options", **{name: cells[reader.listed] for name, cells in columns.items()})


def with_reserves(data: LandData, reserves: Array) -> dict[str, Any]:
    """What to `replace` for these reserve rents, [zone, type], of which -inf stands for none."""
    table = option_table(data, value=reserves)
    table = table[np.isfinite(table["value"])].reset_index()
    return {"reserve_rents": vouched(table) if len(table) else None, "reserve_rent": None}


def with_limits(market: LandMarket, limits: Array) -> LandMarket:
    if np.array_equal(limits, data_of(market).regulations.limit):
        return market
    return market.replace(regulations=with_columns(market, "regulations", limit=limits))
