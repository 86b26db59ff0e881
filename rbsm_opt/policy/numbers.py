"""`[[decision]]`: a change to any number of the model, whose size the planner chooses."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress, product
from math import prod
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError, prefixed, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.market import reader_of
from rbsm_opt.policy.curves import Curves, NotSmoothError, Numbers
from rbsm_opt.policy.settings import DecisionSettings
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.changes import HOMES, Change, ChangeSettings, changed, edited_parts
from rbsm_opt.tables import column_key

INSIDE = 1e-7  # of half the range: how far a decision stays from a bound at which the market changes in kind
MOST = 2_000  # decisions of one section, for each of which the model is read again
INTERACTION = (
    "the effect of one of these decisions on the model's input depends on another decision, as when both set "
    "one cell, or shorten trips from one zone. Join them, narrow their filters, or make one a [[project]]."
)
Scaled = Callable[[LandMarket], Economy]


@dataclass(frozen=True, eq=False)
class Edits:
    """A section's decisions, as one change each. Their values here are the numbers that the user sees."""

    source: DecisionSettings
    labels: pd.DataFrame
    changes: Sequence[Change]
    low: float
    high: float
    curves: Curves | None = None
    ends: tuple[float, float] = (0.0, 0.0)  # the bounds, or just inside them

    @classmethod
    def read(cls, settings: DecisionSettings, market: LandMarket, low: float, high: float) -> Self:
        """A decision for each combination of the labels in `by` that selects something."""
        given = {key: value for key, value in settings.to_dict().items() if key in ChangeSettings.names()}
        given |= {settings.operation: 1.0, "where": settings.filters or None}
        whole = Change.read(ChangeSettings.checked(given, settings.document, *settings.key_path), Path())
        if settings.by and whole.setting:
            raise settings.error("by", "a setting is one number. Remove by.")
        if settings.operation == "times" and low < 0:
            raise settings.error(None, "a factor cannot be below 0. For 10% less, write 0.9.")
        _require_number(settings, market)
        edited_parts(market, [whole])
        options = [whole.where.get(column_key(key)) or _labels(settings, market, key) for key in settings.by]
        if (count := prod(map(len, options))) > MOST:
            cause = f"this makes {count:,} decisions, and the limit is {MOST:,}"
            raise settings.error("by", f"{cause}. Group them by fewer keys, or narrow them with filters.")
        changes = {}
        for labels in product(*options):
            where = {column_key(name): [label] for name, label in zip(settings.by, labels, strict=True)}
            try:
                edited_parts(market, [change := replace(whole, where={**whole.where, **where})])
                changes[labels] = change
            except InputError as error:
                refusal = error
        if not changes:
            raise refusal
        table = pd.DataFrame(list(changes), pd.RangeIndex(len(changes)), settings.by)
        return cls(settings, table, list(changes.values()), low, high)

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def reach(self) -> float:
        """From the middle to a bound, or else 1."""
        return self.high - self.middle or 1.0

    def at(self, values: Array | float) -> list[Change]:
        each = np.broadcast_to(values, len(self.changes)).tolist()
        return [replace(change, value=value) for change, value in zip(self.changes, each, strict=True)]


def _require_number(settings: DecisionSettings, market: LandMarket) -> None:
    if settings.column in reader_of(market).tables.get(settings.table, ()):
        frame = reader_of(market).inputs.frame(settings.table).rename(columns=column_key)
        if not is_numeric_dtype(frame[column_key(settings.column)].replace("", np.nan).infer_objects()):
            cause = f"'{settings.column}' holds labels, and a decision is a number"
            raise settings.error("column", f"{cause}. To choose among labels, write a [[project]] for each.")


def _labels(settings: DecisionSettings, market: LandMarket, name: str) -> list[str]:
    """Of a key or a group, wherever the model has it."""
    inputs, column = reader_of(market).inputs, column_key(name)
    if settings.table == "travel":
        column = re.sub("^(from|to)(_|$)", "", column) or "zone"
    homes = [home for home in (*HOMES.values(), "suppliers", settings.table) if home in inputs.tables]
    frames = [inputs.frame(home).rename(columns=column_key) for home in homes]
    labels = [label for frame in frames if column in frame for label in frame[column].map(as_text) if label]
    if not labels:
        known = [str(other) for frame in frames for other in frame.select_dtypes(exclude="number")]
        raise settings.error("by", f"by cannot be '{name}'. {suggestion(name, known)}")
    return list(dict.fromkeys(labels))


def with_edits(market: LandMarket, sections: Sequence[Edits], values: Sequence[Array | float]) -> LandMarket:
    return changed(market, chain.from_iterable(map(Edits.at, sections, values)))


def measured(sections: Sequence[Edits], market: LandMarket, scaled: Scaled) -> list[Edits]:
    """With their curves, and without any decision that moves nothing.

    The curves start from the economy in which all are at their middles, and must add up.
    """
    middles, found = [one.middle for one in sections], []
    middle = with_edits(market, sections, middles)
    numbers, random = Numbers(economy := scaled(middle)), np.random.default_rng(0)
    for n, one in enumerate(sections):
        ends = []
        for end in one.low, one.high:
            try:
                with prefixed(f"{one.source.error(None, f'the model is refused at {end:g}.')} ", InputError):
                    numbers.rise(scaled(with_edits(market, sections, [*middles[:n], end, *middles[n + 1 :]])))
                ends.append(end)
            except NotSmoothError:
                ends.append(end + INSIDE * (one.middle - end))
        found.append(replace(_with_curves(one, numbers, middle, scaled), ends=(ends[0], ends[1])))
        drawn = [random.uniform(*other.ends, len(other.changes)) for other in found]
        expected = economy
        for other, values in zip(found, drawn, strict=True):
            u = (values - other.middle) / other.reach
            expected = other.curves.applied(expected, u) if other.curves else expected
        together = with_edits(market, [*found, *sections[n + 1 :]], [*drawn, *middles[n + 1 :]])
        if not numbers.agree(scaled(together), expected):
            raise one.source.error(None, INTERACTION)
    return found


def _with_curves(edits: Edits, numbers: Numbers, middle: LandMarket, scaled: Scaled) -> Edits:
    if edits.low == edits.high:
        return edits
    series = []
    with progress_bar("Reading the decisions", len(edits.changes), "decisions") as progress:
        for change in edits.changes:
            try:
                series.append(numbers.series(partial(_moved, edits, change, middle, scaled)))
            except NotSmoothError:
                cause = f"within its range, {change.target} changes the market in kind or too sharply"
                raise edits.source.error(None, f"{cause}. Narrow the range, or use [[project]].") from None
            progress.update()
    acts = np.array([one.count_nonzero() > 0 for one in series])
    if not acts.any():
        raise edits.source.error(None, "this number has no effect on the market. Decide on another.")
    labels, changes = edits.labels[acts].reset_index(drop=True), list(compress(edits.changes, acts))
    curves = Curves(numbers.shapes, list(compress(series, acts)))
    return replace(edits, labels=labels, changes=changes, curves=curves)


def _moved(edits: Edits, change: Change, middle: LandMarket, scaled: Scaled, u: float) -> Economy:
    """With one decision this part of the way from its middle to a bound."""
    step = u * edits.reach
    values = {"add": step, "set": edits.middle + step, "times": 1 + step / (edits.middle or 1.0)}
    return scaled(changed(middle, [replace(change, value=values[change.verb])]))
