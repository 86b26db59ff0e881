"""Several dates. The last is the base year, and the earlier ones tell what is built and what lasts."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.calibration.building import Building, Stock, building_between
from rbsm_opt.calibration.constants import Constants
from rbsm_opt.calibration.cross_section import CrossSection
from rbsm_opt.calibration.dwellings import submarkets_of
from rbsm_opt.calibration.inference import estimate_rows
from rbsm_opt.calibration.model import cost_table
from rbsm_opt.calibration.parameters import Specification
from rbsm_opt.calibration.persistence import persistence_between
from rbsm_opt.calibration.tables import Past, households_by_date, read_observed
from rbsm_opt.errors import InputError, prefixed
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, by_agent
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.base import carried
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import with_columns
from rbsm_opt.tables import Table
from rbsm_opt.words import amount, names

COSTS_LAST = 0.95  # a year, unless the model or a third date says otherwise
CHURN = 0.01  # of the units, a year: more than this, both gained and lost, is seldom all building and decay


class History:
    """`sections` are the dates in order. The last has the base year's building, and lambda if asked for."""

    def __init__(
        self, market: LandMarket, dates: Mapping[int, Mapping[str, Table]], asked: Specification
    ) -> None:
        data, self.years = data_of(market), sorted(dates)[-3:]
        if not data.free_entry or carried(data):
            raise InputError(
                'Several dates need entry = "free" under [supply], without economies or anticipation. '
                "Change the model, or give one date."
            )
        if "fading_bids" in reader_of(market).tables:
            raise InputError(
                "This model has constants from earlier dates. Calibrate the one that it came from."
            )
        scales = tuple(name for name in asked.scales if name != "lambda")
        specification = replace(asked, scales=scales, costs=(), constants=True)
        counts = households_by_date({t: dates[t] for t in self.years}, data.agents, data.zones, data.types)
        self.sections = [_section(market, dates[t], counts[t], specification, t) for t in self.years]
        pairs = pairwise(zip(self.years, self.sections, strict=True))
        fits = [building_between(market, *_stocks(*first, *last), asked.costs) for first, last in pairs]
        self.building, self.gap = fits[-1], self.years[-1] - self.years[-2]
        self.identification = [f"Supply comes from what was built from {self.years[-2]} to {self.years[-1]}."]
        self.warnings = [
            f"In {year}: {warning}"
            for year, section in zip(self.years[:-1], self.sections, strict=False)
            for warning in section.observed.warnings
            if warning not in self.sections[-1].observed.warnings
        ]
        _refuse_churn(data, self.building)
        self.estimates = [self.building.estimates]
        self.costs_last = self._costs_last(market, fits)
        if "lambda" in asked.scales:
            market = self._with_lambda(market)

        weight = self.costs_last ** (self.gap / 2)  # the constants are those of the middle of the period
        yearly = weight * self.building.with_constants + (1 - weight) * self.building.expected
        self.periods = market.settings["supply"].get("years", 1.0)
        past = Past(yearly * self.periods, self.building.lost)
        self.sections[-1] = CrossSection(
            *read_observed(dates[self.years[-1]], market, specification, past), specification
        )

    def _costs_last(self, market: LandMarket, fits: list[Building]) -> float:
        """With three dates: the weight that the first period's constants deserve in the second's building."""
        rate = float(market.settings.get("persistence", {}).get("costs", COSTS_LAST))
        if len(fits) > 1:
            first, second = fits
            x = ratio(first.with_constants - first.expected, np.sqrt(first.expected)).sum(axis=1)
            built = second.past * first.expected.sum() / (second.past.sum() or 1.0)
            y = ratio(built - first.expected, np.sqrt(first.expected)).sum(axis=1)
            if x @ x > 1e-9 * first.expected.sum() and second.past.any():
                weight, span = x @ y / (x @ x), (self.years[2] - self.years[0]) / 2
                error = np.linalg.norm(x * (y - weight * x)) / (x @ x)
                keys = [("persistence", f"costs, over {span:g} years", "")]
                self.estimates.append(estimate_rows(keys, np.array([weight]), np.array([error])))
                return float(np.clip(weight, 0, 1) ** (1 / span))
        self.identification.append(
            f"Cost constants are assumed to keep {rate:.0%} a year; a third date would estimate that."
        )
        return rate

    def _with_lambda(self, market: LandMarket) -> LandMarket:
        """The submarkets' slopes in rent, weighted by their precision."""
        rows = self.building.estimates.query("term == 'rent' and status == 'estimated'")
        weights = 1 / (rows["std_error"].to_numpy() ** 2 + 1e-300)
        error = float(weights.sum()) ** -0.5 if len(rows) else np.nan
        value = float(weights @ rows["estimate"].to_numpy()) * error**2
        if not value > 2 * error:
            value = error = np.nan
            self.warnings.append(
                "lambda is not identified: building did not clearly rise with the rents observed at the "
                "earlier date. It keeps the model's value."
            )
        self.estimates.append(estimate_rows([("lambda", "", "")], np.array([value]), np.array([error])))
        return market if np.isnan(value) else market.replace(lambda_=value)

    def with_fading(self, estimated: LandMarket, constants: Constants) -> tuple[LandMarket, pd.DataFrame]:
        """The model with the part of its constants that fades, and all the estimates that rest on dates."""
        data, base = data_of(constants.market), constants.base
        found = persistence_between(estimated, self.sections[-2], base.located, base.units, self.building)
        keys = [("persistence", f"{term}, over {self.gap} years", "") for term in ("bids", "bids around")]
        new, lasting = base.new_units.sum(axis=2), self.periods * self.building.expected
        excess: Array = np.log(np.where((new > 0) & (lasting > 0), ratio(new, lasting), 1.0))
        changes: dict[str, Any] = {
            "fading_bids": by_agent(data, found.fading, "value"),
            "fading_costs": cost_table(data, 0 * data.costs - excess[..., None] / data.lambda_),
            "persistence": {"bids": found.kept ** (1 / self.gap), "costs": self.costs_last},
        }
        estimates = pd.concat([*self.estimates, estimate_rows(keys, found.slopes, found.errors)])
        return constants.market.replace(**changes), estimates


def _stocks(year: int, first: CrossSection, later: int, last: CrossSection) -> tuple[Stock, Stock]:
    """Two dates made comparable.

    An option whose vacancies only one date counted has the same rate at both, so that they do not pass for
    building. A type's rents are used only if both dates have most of them.
    """
    (then, counted_then), (now, counted_now) = (
        (s.observed.located.sum(axis=2), s.layout.has_vacancies & ~s.observed.made_up) for s in (first, last)
    )
    units = np.where((counted_then != counted_now) & (now > 0), then * ratio(last.units, now), first.units)
    usable = np.all([2 * s.has_rent.sum(axis=0) >= (s.units > 0).sum(axis=0) for s in (first, last)], axis=0)
    before, after = (np.where(usable, s.observed.rents, np.nan) for s in (first, last))
    return Stock(year, units, before), Stock(later, last.units, after)


def _refuse_churn(data: LandData, building: Building) -> None:
    """Units that seem to have moved between zones would pass for building, which a forecast continues."""
    parts, first, last = submarkets_of(data), building.first, building.last
    years = last.year - first.year
    for options in (parts == part for part in np.unique(parts[parts >= 0])):
        gained, lost = years * building.past[options].sum(), building.lost[options].sum()
        if min(gained, lost) > CHURN * years * first.units[options].sum():
            raise InputError(
                f"From {first.year} to {last.year}, some zones gain {amount(gained)} units of "
                f"{names(data.types[options.any(axis=0)])} while others lose {amount(lost)}, which is too "
                "much to be building. Bring the dates to the same zones and the same way of counting, or "
                "calibrate on the last one alone."
            )


def _section(
    market: LandMarket, tables: Mapping[str, Table], counts: Array, specification: Specification, year: int
) -> CrossSection:
    """One date as it stood, with its own counts of agents."""
    location = tables["location"]
    if "count" not in location and "weight" not in location and "agent" in location:
        raise location.error(None, "with several dates, each must count the whole city. Add count or weight.")
    market = market.replace(agents=with_columns(market, "agents", count=counts.sum(axis=0)))
    nothing = np.zeros(data_of(market).stock.shape)
    with prefixed(f"In {year}: ", InputError):
        return CrossSection(
            *read_observed(tables, market, specification, Past(nothing, nothing)), specification
        )
