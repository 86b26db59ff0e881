"""What a planner may set: subsidies on bids, subsidies on construction, and changes in limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.land.inputs.data import Array, LandData, Mask
from rbsm_opt.land.numerics.scaling import Economy
from rbsm_opt.policy.selection import Grid, Selection, bid_grid, offer_grid
from rbsm_opt.policy.vectors import picking
from rbsm_opt.tables import Settings, column_key

if TYPE_CHECKING:
    from rbsm_opt.land import LandMarket

KEYS = {
    "subsidy": ("agent", "zone", "type"),
    "construction_subsidy": ("supplier", "zone", "type"),
    "limit": ("regulation", "zone"),
}
TABLES = {"subsidy": "subsidies", "construction_subsidy": "construction_subsidies"}
SLIVER = 1e-6  # of an average option: the least room that a limit may be left with


@dataclass(frozen=True, eq=False)
class Instrument:
    """Decisions, each of which is added to some bids, profits or limits."""

    kind: str
    name: str
    selection: Selection
    matrix: sparse.csr_array  # [decision, bid or offer or limit]
    lower: Array
    upper: Array


def limit_grid(data: LandData, possible: Mask) -> tuple[Grid, sparse.csr_array]:
    """Zones by regulations, the whole city last, and the matrix that leads from its cells to the limits."""
    rules = data.regulations
    codes, names = pd.factorize(rules.index.get_level_values("regulation"))
    positions = np.full((len(data.zones) + 1, len(names)), -1)
    positions[rules.zone[possible], codes[possible]] = np.flatnonzero(possible)
    axes = pd.Index([*data.zones, ""], name="zone"), pd.Index(names, name="regulation")
    return Grid(axes, positions >= 0), picking(positions, len(rules.limit))


def instrument_of(kind: str, name: str, settings: Settings, economy: Economy) -> Instrument:
    """An instrument without bounds."""
    if kind == "limit":
        grid, to_limits = limit_grid(economy.data, np.maximum(*_extreme_weights(economy)) > 0)
        selection = Selection(settings, grid)
        matrix = selection.matrix @ to_limits
    else:
        selection = Selection(settings, bid_grid(economy) if kind == "subsidy" else offer_grid(economy))
        matrix = selection.matrix
    unbounded = np.full(len(selection), np.inf)
    return Instrument(kind, name, selection, matrix, -unbounded, unbounded)


def read_instrument(kind: str, name: str, settings: Settings, economy: Economy) -> Instrument:
    settings.only("name", "by", "bounds", *KEYS[kind])
    low, high = settings.numbers("bounds", length=2)
    if low > high:
        raise settings.error("bounds", f"the bounds are {low:g} and {high:g}. Put the lower one first.")
    free = instrument_of(kind, name, settings, economy)
    lower, upper = np.full(len(free.lower), low), np.full(len(free.lower), high)
    if kind == "limit":
        _keep_room(settings, economy, free.matrix, lower, upper)
    return Instrument(kind, name, free.selection, free.matrix, lower, upper)


def _extreme_weights(economy: Economy) -> tuple[Array, Array]:
    layout = economy.layout
    return layout.limits.extreme_weights(layout.wanted, layout.bidding)


def _keep_room(
    settings: Settings, economy: Economy, matrix: sparse.csr_array, lower: Array, upper: Array
) -> None:
    """Narrow the bounds so that no limit meets the stock, where its shadow price would be infinite."""
    data, room = economy.data, economy.layout.limits.room
    positive, negative = _extreme_weights(economy)
    for n, k in zip(*matrix.nonzero(), strict=True):
        sign, low, high = data.regulations.sign[k], lower[n], upper[n]
        both = positive[k] > 0 and negative[k] > 0
        side = np.sign(room[k]) if both else 1.0 if positive[k] else -1.0
        sliver = SLIVER * economy.scaling.unit * max(positive[k], negative[k])
        edge = sign * (side * sliver - room[k])  # the change that leaves just a sliver
        lower[n], upper[n] = (max(low, edge), high) if side * sign > 0 else (low, min(high, edge))
        if both and (side == 0 or (low, high) != (lower[n], upper[n])):
            raise settings.error(
                "bounds",
                f"{data.describe_limit(k)} has weights of both signs, so it cannot be moved from, to or "
                f"through {data.regulations.limit[k] - sign * room[k]:g}, which the stock alone gives. "
                "Keep it to one side of that, or leave it out with a filter.",
            )
        if lower[n] > upper[n] and not low <= 0 <= high:
            raise settings.error(
                "bounds",
                f"these bounds take {data.describe_limit(k)} to the existing stock or below it. "
                "They are changes in the limit: raise them, or leave it out with a filter.",
            )
        if lower[n] > upper[n]:
            lower[n] = upper[n] = 0.0


def with_policy(market: LandMarket, settings: list[tuple[Instrument, Array]]) -> LandMarket:
    """The market with these values of each instrument added to its tables."""
    tables = market.tables
    changes: dict[str, Any] = {}
    for kind, name in TABLES.items():
        if rows := [_value_rows(one, values) for one, values in settings if one.kind == kind]:
            earlier = [tables[name].rename(columns=column_key)] if name in tables else []
            keys = list(KEYS[kind])
            table = pd.concat([*earlier, *rows]).reindex(columns=[*keys, "value"])
            table[keys] = table[keys].astype(object).fillna("")
            changes[name] = table.groupby(keys, sort=False, as_index=False)["value"].sum()
    if moves := [values @ one.matrix for one, values in settings if one.kind == "limit"]:
        table = tables["regulations"]
        column = next(name for name in table.columns if column_key(name) == "limit")
        changes["regulations"] = table.assign(**{column: market._data.regulations.limit + sum(moves)})
    return market.replace(**changes)


def _value_rows(instrument: Instrument, values: Array) -> pd.DataFrame:
    """A row for each decision and each label of a filter."""
    selection = instrument.selection
    rows = selection.labels.assign(value=values)
    for axis in selection.grid.axes:
        passing = selection.passing[axis.name]
        if axis.name not in selection.by and not passing.all():
            rows = rows.merge(axis[passing].to_frame(index=False), how="cross")
    return rows
