"""What a planner should question in a forecast, although every period is an equilibrium."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rbsm_opt.forecasting.markets import FULL
from rbsm_opt.forecasting.period import Period
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of
from rbsm_opt.land.measures import Submarkets
from rbsm_opt.land.naming import told_apart
from rbsm_opt.land.result import FREE_ENTRY
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.words import amount, listing, names

GLUT = 0.05  # of a submarket's units: the rise in vacant ones, and the building that nobody needs
RUNAWAY_GROWTH, RUNAWAY_SHARE = 3, 20  # times a zone's own units, and times the average zone's building


def doubts(periods: list[Period], submarkets: Submarkets) -> Iterator[str]:
    """Each warning once, with its years. A setting has no effect only if it has none in any period."""
    words, years = told_apart(periods[0].model.units, submarkets), dict[str, list[str]]()
    for name, (types, _) in submarkets.items():
        yield from _of_path(periods, types, words.noun(name, "units"))
    for period in periods:
        for warning in _of_period(period):
            years.setdefault(warning, []).append(str(period.year))
    for warning, found in years.items():
        if len(found) == len(periods):
            yield warning
        elif "has no effect" not in warning:
            yield f"In {listing(found)}: {warning}"


def _of_period(period: Period) -> Iterator[str]:
    yield from period.equilibrium.warnings
    city, compliance = period.city, Compliance.of(period.city.data, period.city.units)
    if limits := city.data.describe_limits(np.flatnonzero(compliance.slack < -2 * FULL * compliance.size)):
        yield f"Older stock breaks {limits}, and stays because of grandfather."
    # Relative rents are below 0 by design, and an equilibrium under free entry has a warning of its own.
    excused = period.rent_basis == "relative" or data_of(period.equilibrium).free_entry
    if not excused and city.units[city.rents < 0].sum() > 0.01 * city.units.sum():
        remedy = "Check the costs and reserve rents." if city.data.free_entry else FREE_ENTRY
        yield f"Some rents are below 0. {remedy}"


def _of_path(periods: list[Period], types: pd.Index, noun: str) -> Iterator[str]:
    """Of one submarket: building while its units empty, and zones that boom with no limit of their own."""
    first, last, data = periods[0], periods[-1], periods[-1].city.data
    options, rules = data.exists & data.types.isin(types), data.regulations
    built = (sum(period.city.new for period in periods[1:]) * options).sum(axis=1)
    before, after = ((period.city.units * options).sum(axis=1) for period in (first, last))
    vacant = [ratio(p.city.vacant[options].sum(), p.city.units[options].sum()) for p in (first, last)]
    if before.any() and after.any() and min(vacant[1] - vacant[0], built.sum() / after.sum()) > GLUT:
        yield (
            f"Builders add {amount(built.sum())} {noun} of {names(types)}, although the vacant share rises "
            f"from {vacant[0]:.0%} in {first.year} to {vacant[1]:.0%} in {last.year}. Check the base year's "
            "pace of building against the scenario's growth and redevelopment, and lambda, which says how "
            "soon falling rents stop builders."
        )
    capped = ((rules.sign > 0) & (rules.zone >= 0)) @ rules.weights.sign().maximum(0)
    found = (built > (RUNAWAY_GROWTH - 1) * before) & (built > RUNAWAY_SHARE * built[options.any(1)].mean())
    found &= ~(capped.reshape(options.shape) * options).any(axis=1)
    if zones := sorted(np.flatnonzero(found).tolist(), key=lambda zone: -built[zone]):
        named = [last.model.units.name("zone", zone) for zone in data.zones]
        growth = [f"'{named[z]}' (from {before[z]:,.0f} to {after[z]:,.0f} {noun})" for z in zones]
        yield (
            f"Of all new {noun} of {names(types)} until {last.year}, {built[zones].sum() / built.sum():.0%} "
            f"go to {listing(growth)}. Nothing in the model says that there is room. If there is not, add "
            "limits to regulations."
        )
