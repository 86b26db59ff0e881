"""What a planner may set: subsidies, changes in limits, and any other number of the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import UNREAD, Array, LandData
from rbsm_opt.land.economy import Economy, economy_of
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.policy.numbers import Edits, measured, with_edits
from rbsm_opt.policy.selection import (
    Openings,
    Selection,
    extreme_weights,
    grid_of,
    label_tuples,
    require_known,
)
from rbsm_opt.policy.settings import (
    INSTRUMENTS,
    KEYS,
    DecisionSettings,
    Filtered,
    InstrumentSettings,
    PolicySettings,
    name_of,
)
from rbsm_opt.scenarios.common import with_computed
from rbsm_opt.scenarios.markets import incomparable, with_columns
from rbsm_opt.tables import column_key

TABLES = {"subsidy": "subsidies", "construction_subsidy": "construction_subsidies"}
CELLS = {"subsidy": "bids", "construction_subsidy": "offers", "limit": "limits"}  # that each kind moves
COLUMNS = ("instrument", "kind", "value", "lower", "upper")  # of the table of decisions, beside its labels
NO_INSTRUMENT = "there is no instrument. Add one, such as [[subsidy]], [[limit]] or [[decision]]."
ADDING = DecisionSettings.checked({}, "decision")  # what a short form stands for: no factor, and no cost
SLIVER = 1e-6  # of an average option: the least room that a limit may be left with


@dataclass(frozen=True, eq=False)
class Instrument:
    """A section's decisions. Their values, bounds and levels are measured from `origin`, which is no policy.

    Those that add to bids, profits or limits have a `selection` of these, which makes for much faster
    derivatives. Any other has `edits`.
    """

    kind: str
    name: str
    lower: Array
    upper: Array
    levels: tuple[float, ...] = ()  # the only values that a decision may take, if there are any
    choose: int | None = None  # the most decisions that may be other than 0
    origin: float = 0.0
    cost: float = 0.0  # of a value of 1
    is_cap: bool = False  # a search starts it at its strictest, since one that does not bind has no slope
    edits: Edits | None = None
    selection: Selection = UNREAD
    matrix: sparse.csr_array = UNREAD  # [decision, bid or offer or limit]: what a value of 1 adds
    permits: str = ""  # what its limits allow, such as "homes", if they are ceilings that count each as 1

    @property
    def labels(self) -> pd.DataFrame:
        return (self.edits or self.selection).labels

    def shown(self, values: Any) -> Any:
        """As the user states them, without the rounding of the origin."""
        digits = 14 - int(np.log10(abs(self.origin) or 1.0))
        return np.round(values + self.origin, digits) if self.origin else values

    def table(self, values: Array) -> pd.DataFrame:
        """Its part of a result's `decisions`."""
        lower, upper = (self.levels[0], self.levels[-1]) if self.levels else (self.lower, self.upper)
        numbers = {"value": self.shown(values), "lower": self.shown(lower), "upper": self.shown(upper)}
        return self.labels.assign(instrument=self.name, kind=self.kind, **numbers)


def decision_table(parts: Sequence[pd.DataFrame], first: Sequence[str]) -> pd.DataFrame:
    """With these labels `first`. A label is blank where a decision does not go by it."""
    table = pd.concat(parts, ignore_index=True)
    keys = [key for key in dict.fromkeys([*first, *table]) if key not in COLUMNS]
    labels = table.reindex(columns=keys).astype(object).fillna("")
    return pd.concat([table[list(COLUMNS[:2])], labels, table[list(COLUMNS[2:])]], axis=1)


def read_instruments(
    settings: PolicySettings, market: LandMarket, economy: Economy, openings: Openings
) -> tuple[list[Instrument], Economy]:
    """And the economy that they act in, where each of the `edits` is at the middle of its range."""
    names: list[str] = []
    named = [
        (name_of(one, kind, names), kind, one) for kind in INSTRUMENTS for one in getattr(settings, kind)
    ]
    if not named and not settings.project:
        raise settings.error(None, NO_INSTRUMENT)
    instruments, economy = instruments_of(named, market, economy, openings)
    for one in instruments:
        if (edits := one.edits) and (what := incomparable(market, edited(market, [one]))):
            cause = f"a decision cannot change {what}, or its gains would have no baseline"
            raise edits.source.error(None, f"{cause}. Sweep it instead.")
    return instruments, economy


def edited(market: LandMarket, instruments: Sequence[Instrument]) -> LandMarket:
    """With each of the `edits` at a value that is surely a change, to see what they touch."""
    edits = [one.edits for one in instruments if one.edits]
    return with_edits(market, edits, [one.low + (one.high - one.low) / np.e for one in edits])


def instruments_of(
    sections: Sequence[tuple[str, str, Any]], market: LandMarket, economy: Economy, openings: Openings
) -> tuple[list[Instrument], Economy]:
    """From names, kinds and settings. Edits and limits come first, as they may open options for the rest."""
    drafts: dict[str, list[tuple[Instrument, Any]]] = {kind: [] for kind in INSTRUMENTS}
    for name, kind, settings in sections:
        draft = _draft(short_form(settings) if kind == "decision" else kind, name, settings, market)
        drafts[draft.kind].append((draft, settings))
    edits = [one.edits for one, _ in drafts["decision"] if one.edits]
    if edits:
        economy = _opened(data_of(with_edits(market, edits, [one.middle for one in edits])), [])
    limits = [selecting(*pair, market, economy) for pair in drafts["limit"]]
    if limits:
        if (moved := np.sum([one.selection.matrix.sum(axis=0) for one in limits], axis=0)).max() > 1:
            cause = f"two instruments move {economy.data.describe_limit(moved.argmax())}"
            raise drafts["limit"][-1][1].error(None, f"{cause}. Narrow the filter of one.")
        economy = _opened(economy.data, limits)
    wide = openings.widened(economy)
    instruments = [selecting(*pair, market, wide) for kind in TABLES for pair in drafts[kind]] + limits
    if edits:
        economy = _opened(economy.data, limits, economy)
        edits = measured(edits, market, lambda other: _opened(data_of(other), limits, economy))
    for (one, _), own in zip(drafts["decision"], edits, strict=True):
        lower, upper = (np.full(len(own.changes), end - one.origin) for end in own.ends)
        instruments.append(replace(one, lower=lower, upper=upper, edits=own))
    return instruments, economy


def short_form(settings: DecisionSettings) -> str:
    """The kind of instrument that says the same, if there is one."""
    column = column_key(settings.column)
    if (settings.table, column) == ("regulations", "limit") and settings.operation != "set":
        return "limit"
    kinds = (kind for kind, table in TABLES.items() if (table, "value") == (settings.table, column))
    return next(kinds, "decision") if settings.operation == "add" else "decision"


def _draft(kind: str, name: str, settings: InstrumentSettings, market: LandMarket) -> Instrument:
    """With one pair of bounds for all its decisions."""
    if kind in KEYS:
        require_known(settings, market, "by", *KEYS[kind])
    levels = sorted(set(settings.levels))
    if "levels" in settings and ("bounds" in settings or not levels):
        raise settings.error("levels", "give either bounds or some levels, as in levels = [0, 150].")
    low, high = (levels[0], levels[-1]) if levels else settings.required("bounds")
    if low > high:
        raise settings.error("bounds", f"the bounds are {low:g} and {high:g}. Put the lower one first.")
    for group in set(settings.by) & set(COLUMNS):
        raise settings.error("by", f"the table of decisions has its own column '{group}'. Rename the group.")
    change = settings if isinstance(settings, DecisionSettings) else ADDING
    origin, is_cap = float(change.operation == "times"), change.table == "rent_caps"
    edits = Edits.read(change, market, low, high) if kind == "decision" else None
    if change.operation == "set":  # no value is "no policy", and the highest cap is the mildest
        origin = high + (high - low or 1.0) if is_cap else low - (high - low or 1.0)
        for key in (key for key in ("cost", "choose") if key in settings):
            raise settings.error(key, f'{key} counts a change. Use the operation "add" or "times".')
    if "choose" in settings and origin not in levels:
        cause = f"choose counts the decisions that are not {origin:g}"
        raise settings.error("choose", f"{cause}. Give levels, with {origin:g}.")
    (lower, upper), steps = np.array([[low], [high]]) - origin, tuple(level - origin for level in levels)
    return Instrument(kind, name, lower, upper, steps, settings.choose, origin, change.cost, is_cap, edits)


def selecting(draft: Instrument, settings: Filtered, market: LandMarket, economy: Economy) -> Instrument:
    """With a decision for each group. Bounds that are finite keep a limit clear of the stock."""
    selection = Selection(settings, grid_of(CELLS[draft.kind], economy), market)
    lower, upper = (bound.repeat(len(selection.labels)) for bound in (draft.lower, draft.upper))
    matrix = selection.matrix
    if getattr(settings, "operation", "") == "times":  # so a value of 1 adds the limit itself
        matrix = sparse.csr_array(matrix * data_of(market).regulations.limit)
        if matrix.min() < 0 or not matrix.sum(axis=1).all():
            raise settings.error(None, 'a factor needs limits above 0. Narrow the filter, or use "add".')
    if draft.kind == "limit" and np.isfinite(lower).all():
        _keep_room(settings, economy, matrix, lower, upper)
    permits = _permitted(market, economy.data, matrix) if draft.kind == "limit" else ""
    return replace(draft, lower=lower, upper=upper, selection=selection, matrix=matrix, permits=permits)


def _permitted(market: LandMarket, data: LandData, matrix: sparse.csr_array) -> str:
    moved = np.unique(matrix.indices)
    weights = data.regulations.weights[moved]
    if (data.regulations.sign[moved] < 0).any() or not np.isin(weights.data, (0, 1)).all():
        return ""
    bidders: Any = data.allowed.reshape(weights.shape[1], -1)[weights.sum(axis=0) > 0].any(axis=0)
    return market.units.noun(market.units.submarket(data.agents[bidders]), "units")


def _keep_room(
    settings: Filtered, economy: Economy, matrix: sparse.csr_array, lower: Array, upper: Array
) -> None:
    """Narrow the bounds so that no ceiling meets the stock, where its shadow price would be infinite."""
    data, room = economy.data, economy.layout.limits.room
    positive, negative = extreme_weights(economy.layout)
    for n, k, weight in zip(*sparse.find(matrix), strict=True):
        sign, low, high = data.regulations.sign[k], lower[n], upper[n]
        both = positive[k] > 0 and negative[k] > 0
        if positive[k]:
            side = np.sign(room[k]) if both else 1.0
            sliver = SLIVER * economy.scaling.unit * max(positive[k], negative[k])
            edge = sign * (side * sliver - room[k])  # the change that leaves just a sliver
        else:  # a minimum that the stock meets is merely slack, and may fall to 0
            side, edge = -1.0, -data.regulations.limit[k] if sign < 0 else np.inf
        edge /= weight
        lower[n], upper[n] = (max(low, edge), high) if side * sign > 0 else (low, min(high, edge))
        if both and (side == 0 or (low, high) != (lower[n], upper[n])):
            cause = f"{data.describe_limit(k)} has weights of both signs, so it must stay on one side of"
            stock = data.regulations.limit[k] - sign * room[k]
            raise settings.error("bounds", f"{cause} the stock's {stock:g}. Narrow the bounds, or filter it.")
        if lower[n] > upper[n] and not low <= 0 <= high:
            cause = f"these changes take {data.describe_limit(k)} to the existing stock or below it"
            raise settings.error("bounds", f"{cause}. Raise them, or leave it out with a filter.")
        if lower[n] > upper[n]:
            lower[n] = upper[n] = 0.0


def _opened(data: LandData, limits: Sequence[Instrument], like: Economy | None = None) -> Economy:
    """The market, laid out with all that higher limits could open or make binding."""
    moved, layout, rules = data, layout_of(data), data.regulations
    room = layout.limits.room
    if limits:
        lowest, highest = np.sum([np.array([one.lower, one.upper]) @ one.matrix for one in limits], axis=0)
        up, down = room + rules.sign * highest, room + rules.sign * lowest
        is_minimum = extreme_weights(layout)[0] == 0
        farthest = np.where(np.where(is_minimum, up <= down, np.abs(up) >= np.abs(down)), highest, lowest)
        layout = layout_of(moved := replace(data, regulations=replace(rules, limit=rules.limit + farthest)))
    is_alike = like and np.array_equal(layout.submarket, like.layout.submarket)
    wider = economy_of(moved, layout, like.scaling if like and is_alike else None)
    if not limits:
        return wider
    scaling = wider.scaling
    scaled_room = np.append(room / scaling.heaviest / scaling.unit, 1.0)  # the last is for unused slots
    zone, joint = (replace(s, room=scaled_room[s.limits]) for s in (wider.zone_limits, wider.joint_limits))
    return replace(wider, data=data, zone_limits=zone, joint_limits=joint)


def keys_of(instruments: Sequence[Instrument]) -> list[tuple[str, ...]]:
    """Of each decision: its instrument's name, then its labels."""
    return [(one.name, *key) for one in instruments for key in label_tuples(one.labels)]


def split(instruments: Sequence[Instrument], values: Array) -> list[tuple[Instrument, Array]]:
    """Each instrument with its own of the values."""
    ends = np.cumsum([len(one.lower) for one in instruments], dtype=int)
    return list(zip(instruments, np.split(values, ends)[:-1], strict=True))


def with_policy(market: LandMarket, settings: list[tuple[Instrument, Array]]) -> LandMarket:
    """The market with these values of each instrument added to its tables."""
    decided = [(one.edits, one.shown(values)) for one, values in settings if one.edits]
    market = with_edits(market, [edits for edits, _ in decided], [values for _, values in decided])
    inputs = reader_of(market).inputs
    changes: dict[str, Any] = {}
    for kind, name in TABLES.items():
        if rows := [_value_rows(one, values) for one, values in settings if one.kind == kind]:
            earlier = [inputs.frame(name).rename(columns=column_key)] if name in inputs.tables else []
            keys = [*KEYS[kind], *inputs[name].groups]
            table = pd.concat([*earlier, *rows]).reindex(columns=[*keys, "value"])
            table[keys] = table[keys].astype(object).fillna("")
            changes[name] = table.groupby(keys, sort=False, as_index=False)["value"].sum()
    if moves := [values @ one.matrix for one, values in settings if one.kind == "limit"]:
        limits = data_of(market).regulations.limit + sum(moves)
        changes["regulations"] = with_columns(market, "regulations", limit=limits)
    return with_computed(market, **changes)


def _value_rows(instrument: Instrument, values: Array) -> pd.DataFrame:
    """A row for each decision and each member of its filters and groups."""
    selection = instrument.selection
    rows = selection.labels.assign(value=values)
    for n, (axis, passing) in enumerate(zip(selection.grid.axes, selection.passing, strict=True)):
        by = {name: one.labels[one.codes] for name, one in selection.by.items() if one.axis == n}
        if by or not passing.all():
            members = pd.DataFrame({str(axis.name): axis, **by})[passing]
            rows = rows.merge(members, on=list(by)) if by else rows.merge(members, how="cross")
    return rows.filter([*selection.grid.keys, "value"])
