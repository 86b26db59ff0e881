"""An answer that was found elsewhere, read as a `City` and put to the independent check.

Nothing is solved or adjusted here. Tables are taken as they stand. An export's quantities are too, and its
prices are only brought from the solver's units into money. What the model rules out, such as a barred bid,
may be left out of an answer. Anything else that is absent is named.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.component_namer import index_repr

from rbsm_opt.core import Result
from rbsm_opt.errors import InputError
from rbsm_opt.land.check import TOLERANCE, MarketStructure, residuals
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.formulations.labels import Labels, Members
from rbsm_opt.land.market import LandMarket, data_of
from rbsm_opt.land.mechanisms.neighbours import attributes_of
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.problem import Problem, constrained
from rbsm_opt.land.system import Point, State
from rbsm_opt.solvers.external import named_values
from rbsm_opt.tables import Files, Table
from rbsm_opt.words import listing

OPTION = "zone", "type"
DOUBT = "Is it whole, and for this model?"


@dataclass(frozen=True)
class AnswerCheck:
    """The verdict on an answer from elsewhere. Made by `check`. It is true if the answer passed.

    Attributes
    ----------
    residuals : dict
        The largest relative error in each condition of equilibrium, by its name.
    tol : float
        The most that a residual may be.
    """

    residuals: dict[str, float]
    tol: float

    @property
    def failed(self) -> list[str]:
        """The conditions that do not hold."""
        return [name for name, residual in self.residuals.items() if not residual <= self.tol]

    def __bool__(self) -> bool:
        return not self.failed

    def __str__(self) -> str:
        verdict = f"an equilibrium: every residual is within {self.tol:g}. Its stability was not tested"
        if self.failed:
            verdict = f"no equilibrium: it misses {self.tol:g} in {listing(self.failed, most=12)}"
        return f"The answer is {verdict}.\n{pd.Series(self.residuals).map('{:.1e}'.format).to_string()}"


def check(market: LandMarket | Problem, answer: Any, *, tol: float = TOLERANCE) -> AnswerCheck:
    """Put an answer that was found elsewhere to the check that every result of `solve` has passed.

    Parameters
    ----------
    market
        A land market, or the `Problem` that was exported, if you added linear constraints to it.
    answer
        One of these:

        - An export that you have solved. One of `entropy` needs an import suffix `dual`, as its prices are
          multipliers. `entropy` and `dual` do not solve for attributes, so those are taken from the location.
        - The path of an AMPL `.sol` file, beside the `.col` and `.row` files of the same name.
        - A result, or tables like those that it saves, in a folder or a dictionary. These are read, with
          their keys: `count` of `location`, `units` and `rent` of `rents`, and `level` of `bid_levels`.
          Where the model has them, so are `new_units` of `supply`, `shadow_price` of `shadow_prices`, `gap`
          of `capped_rents`, and `attributes`. Traffic is not read, but follows from the location.
    tol
        The most that a residual may be.

    Returns
    -------
    AnswerCheck
        The verdict, and each condition's residual. An answer that lacks something raises `InputError`.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> market = rb.load("models/prototype")
    >>> tables = market.solve("newton").tables()
    >>> bool(rb.check(market, tables))
    True
    >>> tables["bid_levels"]["level"] += 0.001
    >>> rb.check(market, tables).failed
    ['rents', 'location']
    """
    if not isinstance(market, LandMarket | Problem):
        raise InputError("Only a land market's answer can be checked. Give the market, and then the answer.")
    if not (isinstance(tol, int | float) and 0 < tol < 1):
        raise InputError(f"tol is {tol!r}. Give a number between 0 and 1, such as 1e-6.")
    data = constrained(market) if isinstance(market, Problem) else data_of(market)
    answer = answer.tables() if isinstance(answer, Result) else answer
    if isinstance(answer, Mapping):
        city = _from_tables(data, lambda name: Table.of(answer[name], name) if name in answer else None)
    elif isinstance(answer, str | PathLike) and Path(answer).is_dir():
        city = _from_tables(data, Files(answer).optional)
    else:
        city = _from_export(data, named_values(answer))
    return AnswerCheck(residuals(city), tol)


def _axes(data: LandData, *keys: str) -> dict[str, pd.Index]:
    return {key: getattr(data, f"{key}s") for key in keys}


def _whole(values: Array, needed: Mask, what: str, *axes: Any, otherwise: Any = np.nan) -> Array:
    """The values, if none that is needed is NaN. The other NaNs become `otherwise`."""
    if len(absent := np.argwhere(np.isnan(values) & needed)):
        first = ", ".join(str(labels[n]) for labels, n in zip(axes, absent[0], strict=True))
        more = f" and {len(absent) - 1:,} more" if len(absent) > 1 else ""
        raise InputError(f"The answer lacks {what} for {first}{more}. {DOUBT}")
    return np.where(np.isnan(values), otherwise, values)


def _from_tables(data: LandData, find: Callable[[str], Table | None]) -> City:
    def read(name: str, column: str, needed: Mask, *keys: str, otherwise: Any = np.nan) -> Array:
        values, axes = np.full(needed.shape, np.nan), _axes(data, *keys)
        if (table := find(name)) is not None and len(table):
            table.unique(*keys)
            values[tuple(table.positions(*axis) for axis in axes.items())] = _numbers(table, column)
        return _whole(values, needed, f"'{column}' in the table {name}", *axes.values(), otherwise=otherwise)

    market, caps, limits = MarketStructure(data), RentCaps.of(data), data.regulations.index
    if data.quotas:
        raise InputError("Tables do not hold the prices of added constraints. Check the solved export.")
    located = read("location", "count", market.bids, *OPTION, "agent", otherwise=0.0)
    units = read("rents", "units", market.traded, *OPTION, otherwise=data.stock)
    attributes = _attributes(data, located, units)
    for m, name in enumerate(data.attributes.names):
        given = read("attributes", name, located.sum(axis=(1, 2)) > 0, "zone", otherwise=attributes[:, m])
        attributes[:, m] = given
    prices = pd.Series(np.nan, limits)
    if (table := find("shadow_prices")) is not None and len(table):
        table.unique(*(keys := list(map(str, limits.names))))
        rows = pd.MultiIndex.from_arrays([table.labels(key, blank_ok=True) for key in keys])
        prices = pd.Series(_numbers(table, "shadow_price"), rows).reindex(limits)
    return City(
        data,
        located,
        read("supply", "new_units", market.offers, *OPTION, "supplier", otherwise=0.0),
        units - located.sum(axis=2),
        read("rents", "rent", market.traded, *OPTION),
        read("bid_levels", "level", data.counts > 0, "agent"),
        attributes,
        _whole(prices.to_numpy(), np.array(True), "a row in the table shadow_prices", limits),
        read("capped_rents", "gap", caps.capped & market.traded, *OPTION, otherwise=0.0) if caps else 0.0,
    )


def _numbers(table: Table, column: str) -> Array:
    """NaN for a cell without one. A shadow price or a logarithm may rightly be infinite."""
    values, _ = table.lenient_numbers(column)
    if np.isnan(values).any():
        cells = pd.Series(table.labels(column, blank_ok=True)).str.casefold()
        values[cells == "inf"], values[cells == "-inf"] = np.inf, -np.inf
    return values


def _attributes(data: LandData, located: Array, units: Array) -> Array:
    """Those that this location brings about, for the zones in which the answer has none of its own."""
    implied = attributes_of(data, located, units)
    return np.where(np.isnan(implied), data.attributes.typical, implied)


def _from_export(data: LandData, values: Mapping[str, float]) -> City:
    """`values` has those of variables, and the multipliers of constraints, by their names in the export."""

    def read(name: str, needed: Mask, *keys: str, otherwise: Any) -> Array:
        axes = _axes(data, *keys).values()  # of which an export puts the third first
        found = [values.get(name + index_repr((*key[2:], *key[:2])), np.nan) for key in product(*axes)]
        return _whole(np.reshape(found, needed.shape), needed, f"'{name}'", *axes, otherwise=otherwise)

    market = MarketStructure(data)
    located = read("located", market.bids, *OPTION, "agent", otherwise=0.0)
    new = read("new_units", market.offers, *OPTION, "supplier", otherwise=0.0)
    units = read("units", market.offers.sum(axis=2) > 0, *OPTION, otherwise=data.stock)
    attributes = _attributes(data, located, units)
    for (z, zone), (m, name) in product(enumerate(data.zones), enumerate(data.attributes.names)):
        attributes[z, m] = values.get("zone_attribute" + index_repr((name, zone)), attributes[z, m])
    rents, levels, prices, gaps = _prices_in_money(prepare(data), values, units)
    rents = read("market_rent", np.zeros(rents.shape, bool), *OPTION, otherwise=rents)
    return City(data, located, new, units - located.sum(axis=2), rents, levels, attributes, prices, gaps)


def _prices_in_money(economy: Economy, values: Mapping[str, float], units: Array) -> tuple[Array, ...]:
    """Rents, bid levels, shadow prices and the gaps of rent caps. In `entropy` they are multipliers."""

    def read(variable: str, members: Members, like: Array) -> Array:
        name, factor = multipliers[variable] if is_entropy else (variable, 1.0)
        found = np.zeros(like.shape)
        for key, at in members.items():
            found[at] = factor * values.get(name + index_repr(key), np.nan)
            if np.isnan(found[at]):
                remedy = "Keep the multipliers, in an import suffix `dual`." if is_entropy else DOUBT
                raise InputError(f"The answer lacks {name}{index_repr(key)}. {remedy}")
        return found

    data, labels, scaling, zeros = economy.data, Labels(economy), economy.scaling, Point.zeros(economy)
    is_entropy = any(name.startswith("housed[") for name in values)
    multipliers = {
        "rent": ("dwellings_are_stock_and_new", 1.0),
        "level": ("everyone_is_housed", -1.0),
        "gamma": ("limits_hold", economy.ratio),
    }
    anchors = product(("level", "everyone_is_housed"), labels.anchors)  # which a file may lack
    values = {name + index_repr(agent): 0.0 for name, agent in anchors} | dict(values)
    rents, levels = read("rent", labels.options, units), read("level", labels.agents, zeros.levels)
    limits = {key: k for k in range(len(scaling.heaviest)) if (key := data.limit_label(k)) in labels.limits}
    prices = read("gamma", limits, scaling.heaviest) / data.lambda_ / scaling.heaviest
    point = replace(zeros.like(read("gamma", labels.caps, zeros.vector())), levels=levels)
    city = State(economy, point).given(rents=rents, units=units / scaling.unit).city
    return city.rents, city.levels, np.where(economy.layout.closing, np.inf, prices), city.cap_gaps
