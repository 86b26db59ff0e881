"""A programme's decisions: what is in force in each period after the base year.

A decision acts on the model as the scenario has it in that period, and on no later one. Only what it brings
about lasts, such as the units that are built.
"""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from functools import partial
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.forecasting import Forecast
from rbsm_opt.forecasting.markets import within_limits
from rbsm_opt.forecasting.scenario import Scenario
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.economy import economy_of
from rbsm_opt.land.market import data_of
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.policy.instruments import (
    NO_INSTRUMENT,
    Instrument,
    decision_table,
    keys_of,
    read_instruments,
    split,
    with_policy,
)
from rbsm_opt.policy.outcomes import Outcomes
from rbsm_opt.policy.selection import Openings
from rbsm_opt.policy.settings import INSTRUMENTS, PolicySettings, name_of
from rbsm_opt.policy.space import unit_of
from rbsm_opt.tables import column_key
from rbsm_opt.tables.sections import Section
from rbsm_opt.words import listing

STOCK = "options", "stock"


class Timed(NamedTuple):
    section: Any  # without `period`
    dated: bool  # whether it goes by period
    years: list[int]  # those that its filter names, or else all


def timed(section: Section, years: list[int], **more: Any) -> Timed:
    given, known = section.to_dict() | more, [str(year) for year in years[1:]]
    named = np.ravel(given.pop("period", None) or given.get("where", {}).pop("period", [])).astype(str)
    for label in np.setdiff1d(named, known):
        cause = f"{label} is not a period after the base year"
        raise section.error("period", f"{cause}. They are {listing(known, most=12)}.")
    if dated := "period" in given.get("by", []):
        given["by"] = [key for key in given["by"] if key != "period"] or None
    plain = type(section).checked(given, section.document, *section.key_path)
    return Timed(plain, dated, sorted(set(map(int, named))) or years)


class Schedule:
    """Instruments and `outcomes` are read in each period of the baseline, as the scenario may add to them.

    Each decision has its instrument among the `owners`, its bounds, and its `unit`, which is a large move.
    """

    def __init__(self, settings: PolicySettings, scenario: Scenario, baseline: Forecast) -> None:
        self.scenario, self.outcomes, names = scenario, dict[int, Outcomes](), list[str]()
        sections = [(kind, one) for kind in INSTRUMENTS for one in getattr(settings, kind)]
        stated = [
            (kind, timed(one, scenario.years, name=name_of(one, kind, names))) for kind, one in sections
        ]
        if not stated:
            raise settings.error(None, NO_INSTRUMENT)
        dated = {one.section.name for _, one in stated if one.dated}
        grandfather = scenario.settings.grandfather
        models = {year: within_limits(one.model, grandfather) for year, one in baseline.periods.items()}
        self._due: dict[int, list[tuple[Instrument, Positions]]] = {}  # with their places among the decisions
        openings, known, rows, numbers = Openings(models.values()), dict[Any, int](), [], list[Any]()
        for year, model in models.items():
            economy, found = economy_of(data_of(model), layout_of(data_of(model))), list[Instrument]()
            due = {key: [t.section for k, t in stated if k == key and year in t.years] for key in INSTRUMENTS}
            if year > scenario.years[0] and any(due.values()):
                found, economy = read_instruments(settings.model_copy(update=due), model, economy, openings)
                periods = {one.name: str(year) if one.name in dated else "" for one in found}
                places = [known.setdefault((*key, periods[key[0]]), len(known)) for key in keys_of(found)]
                self._due[year] = split(found, np.array(places))
                for one, own in self._due[year]:
                    rows.append(one.table(one.lower).assign(period=periods[one.name]))
                    numbers += np.broadcast(own, one.lower, one.upper, unit_of(one, economy))
            city = baseline.periods[year].city
            self.outcomes[year] = Outcomes(model, openings.widened(economy), city, found)
        every = pd.DataFrame(numbers, columns=["place", "lower", "upper", "scale"])
        each = every.groupby("place").agg({"lower": "max", "upper": "min", "scale": "first"})
        self.lower, self.upper, scale = each.to_numpy().T
        self.unit = np.where(self.lower < self.upper, np.minimum(scale, self.upper - self.lower), scale)
        self._labels = decision_table(rows, ["period"]).groupby(every["place"].to_numpy()).first()
        named = {one.name: one for due in self._due.values() for one, _ in due}
        self.owners = [named[name] for name in self._labels["instrument"]]

    def start(self) -> Array:
        """The mildest programme, but with the lowest caps, as one that does not bind has no slope."""
        return np.where([one.is_cap for one in self.owners], self.lower, np.clip(0.0, self.lower, self.upper))

    def costs(self, year: int) -> Array:
        """To the public purse, of a value of 1 in each decision. Added stock lasts, and so does its cost."""
        costs = np.zeros(len(self.lower))
        for then, due in self._due.items():
            for one, own in due:
                lasts = one.edits and (one.edits.source.table, column_key(one.edits.source.column)) == STOCK
                costs[own] += one.cost * bool(then == year or (lasts and then < year))
        return costs

    def table(self, values: Array) -> pd.DataFrame:
        """The decisions as the user states them."""
        shown = map(Instrument.shown, self.owners, np.transpose([values, self.lower, self.upper]))
        return self._labels.assign(**pd.DataFrame(shown, columns=["value", "lower", "upper"]))

    def scenario_with(self, values: Array) -> Scenario:
        scenario = copy(self.scenario)
        taken = {year: [(one, values[own]) for one, own in due] for year, due in self._due.items()}
        scenario.measures = {year: partial(with_policy, settings=own) for year, own in taken.items()}
        return scenario

    def combinations(self) -> Iterator[Array]:
        """Of levels, with the last period's changing fastest. `choose` counts decisions in all periods."""
        for levels in product(*(one.levels for one in self.owners)):
            chosen = Counter(compress(self.owners, levels))
            if all(count <= (one.choose or count) for one, count in chosen.items()):
                yield np.clip(levels, self.lower, self.upper)

    def first_change(self, values: Array, others: Array) -> int:
        """The year in which two programmes part, or one after the last."""
        years = (year for year, due in self._due.items() for _, own in due if (values != others)[own].any())
        return next(years, self.scenario.years[-1] + 1)
