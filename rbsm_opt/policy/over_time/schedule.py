"""A programme's decisions: what is in force in each period after the base year.

A decision acts on the model as the scenario has it in that period, and on no later one. Only what it brings
about lasts, such as the units that are built.
"""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from functools import partial
from itertools import product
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
    Instrument,
    keys_of,
    read_instruments,
    split,
    with_policy,
)
from rbsm_opt.policy.outcomes import Outcomes
from rbsm_opt.policy.selection import Openings
from rbsm_opt.policy.settings import INSTRUMENTS, PolicySettings, name_of
from rbsm_opt.policy.space import DecisionSpace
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
    """Instruments and `outcomes` are read in each period of the baseline, as the scenario may add to them."""

    def __init__(self, settings: PolicySettings, scenario: Scenario, baseline: Forecast) -> None:
        self.scenario, self.outcomes, names = scenario, dict[int, Outcomes](), list[str]()
        self.instruments: dict[int, list[Instrument]] = {}
        self.places: dict[int, Positions] = {}  # of a period's decisions, among the programme's
        stated = [
            (kind, timed(one, scenario.years, name=name_of(one, kind, names)))
            for kind in INSTRUMENTS
            for one in getattr(settings, kind)
        ]
        if not stated:
            raise settings.error(None, "there is no instrument. Add one, such as [[subsidy]].")
        dated, known, rows = {one.section.name for _, one in stated if one.dated}, dict[Any, int](), []
        models = {
            y: within_limits(p.model, scenario.settings.grandfather) for y, p in baseline.periods.items()
        }
        openings, scales = Openings(models.values()), []
        for year, model in models.items():
            economy, period = economy_of(data_of(model), layout_of(data_of(model))), str(year)
            due = {key: [t.section for k, t in stated if k == key and year in t.years] for key in INSTRUMENTS}
            if year > scenario.years[0] and any(due.values()):
                found, economy = read_instruments(settings.model_copy(update=due), model, economy, openings)
                keys = [(*key, period * (key[0] in dated)) for key in keys_of(found)]
                self.instruments[year] = found
                self.places[year] = np.array([known.setdefault(key, len(known)) for key in keys])
                rows += [_rows(one, period * (one.name in dated)) for one in found]
                scales.append(DecisionSpace.of(economy, found).scale)
            city, decided = baseline.periods[year].city, self.instruments.get(year, ())
            self.outcomes[year] = Outcomes(model, openings.widened(economy), city, decided)
        self.named = {one.name: one for found in self.instruments.values() for one in found}
        places = np.concatenate(list(self.places.values()))
        repeats = pd.concat(rows, ignore_index=True).fillna("").groupby(places)
        self.lower, self.upper = repeats["lower"].max().to_numpy(), repeats["upper"].min().to_numpy()
        self.labels = repeats.first().drop(columns=["lower", "upper"])
        scale, width = pd.Series(np.concatenate(scales)).groupby(places).first(), self.upper - self.lower
        self.unit = np.where(width > 0, np.minimum(scale, width), scale)  # a large move of each decision

    def start(self) -> Array:
        """The mildest programme, but with the lowest caps, as one that does not bind has no slope."""
        caps = [self.named[name].is_cap for name in self.labels["instrument"]]
        return np.where(caps, self.lower, np.clip(0.0, self.lower, self.upper))

    def costs(self, year: int) -> Array:
        """To the public purse, of a value of 1 in each decision. Added stock lasts, and so does its cost."""
        costs = np.zeros(len(self.lower))
        for then, places in self.places.items():
            for one, own in split(self.instruments[then], places):
                lasts = one.edits and (one.edits.source.table, column_key(one.edits.source.column)) == STOCK
                costs[own] += one.cost * bool(then == year or (lasts and then < year))
        return costs

    def table(self, values: Array) -> pd.DataFrame:
        """The decisions as the user states them."""
        rows = zip(self.labels["instrument"], np.transpose([values, self.lower, self.upper]), strict=True)
        shown = [self.named[name].shown(numbers) for name, numbers in rows]
        return self.labels.join(pd.DataFrame(shown, columns=["value", "lower", "upper"]))

    def scenario_with(self, values: Array) -> Scenario:
        scenario = copy(self.scenario)
        scenario.measures = {
            year: partial(with_policy, settings=split(self.instruments[year], values[places]))
            for year, places in self.places.items()
        }
        return scenario

    def combinations(self) -> Iterator[Array]:
        """Of levels, with the last period's changing fastest. `choose` counts decisions in all periods."""
        names = self.labels["instrument"].to_numpy()
        for levels in map(np.array, product(*(self.named[name].levels for name in names))):
            chosen = Counter(names[levels != 0])
            if all(count <= (self.named[name].choose or count) for name, count in chosen.items()):
                yield levels.clip(self.lower, self.upper)

    def first_change(self, values: Array, others: Array) -> int:
        """The year in which two programmes part, or one after the last."""
        years = (year for year, places in self.places.items() if (values != others)[places].any())
        return next(years, self.scenario.years[-1] + 1)


def _rows(instrument: Instrument, period: str) -> pd.DataFrame:
    labels = {"instrument": instrument.name, "kind": instrument.kind, "period": period, **instrument.labels}
    return pd.DataFrame({**labels, "lower": instrument.lower, "upper": instrument.upper})
