"""What a planner should question in a forecast, although every period of it is an equilibrium."""

from collections.abc import Iterator

import numpy as np

from rbsm_opt.forecasting.markets import FULL
from rbsm_opt.forecasting.period import Period
from rbsm_opt.land.data import Mask
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import FREE_ENTRY
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.words import amount, listing, names

GLUT = 0.05  # of a submarket's units: the rise in vacant ones, and the building that nobody needs
RUNAWAY_GROWTH, RUNAWAY_SHARE = 3, 20  # times a zone's own units, and times the average zone's building


def of_period(period: Period) -> list[str]:
    return [*period.equilibrium.warnings, *_exceeded(period), *_negative(period)]


def of_path(periods: list[Period]) -> Iterator[str]:
    if len(periods) > 1:
        parts = layout_of(periods[-1]._data).option_submarket
        for part in np.unique(parts[parts >= 0]):
            yield from _glut(periods, parts == part)
            yield from _runaway(periods, parts == part)


def _negative(period: Period) -> list[str]:
    """Relative rents are below 0 by design, and an equilibrium under free entry has a warning of its own."""
    if period.rent_basis == "relative" or data_of(period.equilibrium).free_entry:
        return []
    units = period._city.units
    if units[period.rents.to_numpy() < 0].sum() <= 0.01 * units.sum():
        return []
    remedy = "Check the costs and reserve rents." if period._data.free_entry else FREE_ENTRY
    return [f"Some rents are below 0. {remedy}"]


def _exceeded(period: Period) -> list[str]:
    """A warning of the limits that were moved to let older stock stand."""
    compliance = Compliance.of(period._data, period._city.units)
    broken = np.flatnonzero(compliance.slack < -2 * FULL * compliance.size)
    limits = listing([period._data.describe_limit(k) for k in broken])
    return [f"Older stock breaks {limits}, and stays because of grandfather."] if limits else []


def _glut(periods: list[Period], options: Mask) -> Iterator[str]:
    """Building in one submarket that goes on while its units empty."""
    first, last = periods[0], periods[-1]
    units = [period._city.units[options].sum() for period in (first, last)]
    vacant = [period._city.vacant[options].sum() for period in (first, last)]
    built = sum(period._new.sum(axis=2)[options].sum() for period in periods[1:])
    if min(units) > 0 and min(vacant[1] / units[1] - vacant[0] / units[0], built / units[1]) > GLUT:
        yield (
            f"Builders add {amount(built)} units of {_types(last, options)}, although "
            f"the vacant share rises from {vacant[0] / units[0]:.0%} in {first.year} to "
            f"{vacant[1] / units[1]:.0%} in {last.year}. Check the base year's pace of building against the "
            "scenario's growth and redevelopment, and lambda, which says how soon falling rents stop "
            "builders."
        )


def _runaway(periods: list[Period], options: Mask) -> Iterator[str]:
    """Zones that take much of a submarket's building, with no limit of their own to say that it fits."""
    first, last = periods[0], periods[-1]
    data, rules = last._data, last._data.regulations
    before, after = ((period._city.units * options).sum(axis=1) for period in (first, last))
    built = sum((period._new.sum(axis=2) * options).sum(axis=1) for period in periods[1:]) + 0 * before
    capped = ((rules.sign > 0) & (rules.zone >= 0)) @ rules.weights.sign().maximum(0)
    found = (built > (RUNAWAY_GROWTH - 1) * before) & (built > RUNAWAY_SHARE * built[options.any(1)].mean())
    found &= ~(capped.reshape(options.shape) * options).any(axis=1)
    if zones := sorted(np.flatnonzero(found).tolist(), key=lambda zone: -built[zone]):
        growth = [f"'{data.zones[z]}' (from {before[z]:,.0f} to {after[z]:,.0f} units)" for z in zones]
        yield (
            f"Of all new units of {_types(last, options)} until {last.year}, "
            f"{built[zones].sum() / built.sum():.0%} go to {listing(growth)}. Nothing in the model says that "
            "there is room. If there is not, add limits to regulations."
        )


def _types(period: Period, options: Mask) -> str:
    return names(period._data.types[np.flatnonzero(options.any(axis=0))])
