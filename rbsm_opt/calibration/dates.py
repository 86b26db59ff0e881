"""Several dates. The last is the base year, and the earlier ones tell of `building` and of `persistence`.

The base year builds one year's worth, at the pace of the last period, and replaces what is pulled down. What
an option built beyond its mean is a cost constant, which fades. A third date estimates how fast.

The slope of building in rent may be taken for lambda. Land is dearer where rents are high, so it understates
how builders answer to a rise.
"""

from itertools import pairwise

import numpy as np

from rbsm_opt.calibration.building import Building, nearest_zones
from rbsm_opt.calibration.constants import Constants
from rbsm_opt.calibration.counts import submarkets_of, with_margins
from rbsm_opt.calibration.inference import estimate_rows
from rbsm_opt.calibration.model import cost_table
from rbsm_opt.calibration.observed import Observed
from rbsm_opt.calibration.persistence import persistence, relative, remixed
from rbsm_opt.calibration.result import Findings
from rbsm_opt.calibration.section import CrossSection
from rbsm_opt.calibration.specification import Specification
from rbsm_opt.calibration.tables import Dates, households_by_date
from rbsm_opt.errors import InputError, prefixed
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, by_agent
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.base import carried
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import with_columns
from rbsm_opt.words import amount, names

COSTS_LAST = 0.95  # a year, unless the model or a third date says otherwise
HORIZON = 10.0  # years: what cannot fade goes by the pace that is expected then
CHURN = 0.01  # of the units, a year: more than this, both gained and lost, is seldom all building and decay


class History:
    """The `last` date follows the `earlier` one. It has the base year's building, and lambda if asked for.

    Building is more than the net gain, by the share of the stock that is `replaced` in a year.
    """

    def __init__(
        self, market: LandMarket, dates: Dates, asked: Specification, own: LandData, replaced: float
    ) -> None:
        data, self.years, self.found = data_of(market), sorted(dates)[-3:], Findings()
        if not data.free_entry or carried(data):
            cause = 'Several dates need entry = "free" under [supply], without economies or anticipation'
            raise InputError(f"{cause}. Change the model, or give one date.")
        if "fading_bids" in reader_of(market).tables:
            raise InputError("This model has constants from earlier dates. Calibrate its original.")
        plain = asked.but(estimate=[name for name in asked.estimate if name != "lambda"], costs=[])
        counts = households_by_date({t: dates[t] for t in self.years}, data.agents, data.zones, data.types)
        sections, near = dict[int, CrossSection](), nearest_zones(market)
        for year in self.years:  # each as it stood, with its own counts of agents
            table = dates[year]["location"]
            if "agent" in table and "count" not in table and "weight" not in table:
                raise table.error(None, "each date must count the whole city. Add count or weight.")
            then = market.replace(agents=with_columns(market, "agents", count=counts[year].sum(axis=0)))
            with prefixed(f"In {year}: ", InputError):
                sections[year] = CrossSection(Observed(dates[year], then, plain, 0 * data.stock), plain, own)
        periods = [([sections[a], sections[b]], b - a) for a, b in pairwise(self.years)]
        fits = [Building(market, *period, asked.costs, near) for period in periods]
        (first, last), building = self.years[-2:], fits[-1]
        self.building, self.gap, said = building, last - first, sections.pop(last).observed.warnings
        self._refuse_churn(data)
        self.found.notes.append(f"Supply comes from what was built from {first} to {last}.")
        self.found.estimates += building.estimates
        for year, section in sections.items():
            self.found.warnings += [f"In {year}: {w}" for w in section.observed.warnings if w not in said]
        self.costs_last = self._costs_last(market, fits)
        market = self._with_lambda(market) if "lambda" in asked.estimate else market

        weight = self.costs_last ** (self.gap / 2)  # the constants are those of the middle of the period
        yearly = weight * building.with_constants + (1 - weight) * building.expected
        gross = np.array([yearly, building.expected]) + replaced * building.last.units
        past, self.lasting = data.years * gross / (1 + data.years * replaced)
        # Zones that lost homes go on losing them, as far as a zone's own pace is expected to last.
        pace = ratio(building.lost, self.gap * building.first.units)
        self.losses = weight * self.costs_last**HORIZON * pace
        self.earlier = sections[first]
        self.last = CrossSection(Observed(dates[last], market, plain, past), plain, own)

    def _refuse_churn(self, data: LandData) -> None:
        """Units that seem to have moved between zones would pass for building, which a forecast continues."""
        parts, building = submarkets_of(data), self.building
        for options in (parts == part for part in np.unique(parts[parts >= 0])):
            gained, lost = building.built[options].sum(), building.lost[options].sum()
            if min(gained, lost) > CHURN * self.gap * building.first.units[options].sum():
                kinds, (first, last) = names(data.types[options.any(axis=0)]), self.years[-2:]
                flaw = f"some zones gain {amount(gained)} units of {kinds} while others lose {amount(lost)}"
                remedy = "Bring the dates to the same zones and way of counting, or give the last alone."
                raise InputError(f"From {first} to {last}, {flaw}: too much to be building. {remedy}")

    def _costs_last(self, market: LandMarket, fits: list[Building]) -> float:
        """With three dates: the weight that the first period's constants deserve in the second's building."""
        expected, constant = fits[0].expected, fits[0].with_constants
        built = ratio(fits[-1].built * expected.sum(), fits[-1].built.sum())
        x, y = (ratio(own - expected, np.sqrt(expected)).sum(axis=1) for own in (constant, built))
        if len(fits) > 1 and x @ x > 1e-9 * expected.sum() and built.any():
            weight, span = x @ y / (x @ x), (self.years[2] - self.years[0]) / 2
            key = "persistence", f"costs, over {span:g} years", ""
            error = np.linalg.norm(x * (y - weight * x)) / (x @ x)
            self.found.estimates.append(estimate_rows([key], weight, error))
            return float(np.clip(weight, 0, 1) ** (1 / span))
        rate = float(market.settings.get("persistence", {}).get("costs", COSTS_LAST))
        note = f"Cost constants are assumed to keep {rate:.0%} a year; a third date would estimate that."
        self.found.notes.append(note)
        return rate

    def _with_lambda(self, market: LandMarket) -> LandMarket:
        """The submarkets' slopes in rent, weighted by their precision, if that is two errors above 0."""
        rows = [row for own in self.building.estimates for _, row in own.query("term == 'rent'").iterrows()]
        slopes, errors = (np.array([row[name] for row in rows]) for name in ("estimate", "std_error"))
        weights = np.nan_to_num(1 / (errors**2 + 1e-300))
        error = weights.sum() ** -0.5 if weights.any() else np.nan
        if not (value := np.nansum(weights * slopes) * error**2) > 2 * error:
            value, error, cause = np.nan, np.nan, "building did not clearly rise with earlier rents"
            self.found.warnings.append(f"lambda is not identified: {cause}. It keeps the model's value.")
        self.found.estimates.append(estimate_rows([("lambda", "", "")], value, error))
        return market if np.isnan(value) else market.replace(lambda_=float(value))

    def with_fading(self, constants: Constants, odds: Array) -> LandMarket:
        """The model with the part of its constants that fades.

        A survey may have sorted the base year within its zones, and nothing sorts the earlier date. So both
        are compared at the fitted `odds`, and the sorted zones then get the same change in their mix.
        """
        base, data = constants.city, constants.city.data
        is_sorted = not np.isnan(self.last.observed.cluster_rents).all()
        located = with_margins(odds, base.located) if is_sorted else base.located
        numbers, kept, fading = persistence(base, located, self.earlier, self.building)
        if is_sorted:
            later = with_margins(base.located, remixed(located, fading))
            fading = relative(np.log(ratio(base.located, later) + (later == 0)), base.located)
        keys = [("persistence", f"{term}, over {self.gap} years", "") for term in ("bids", "bids around")]
        self.found.estimates.append(estimate_rows(keys, *numbers))
        excess = np.log(np.where((base.new > 0) & (self.lasting > 0), ratio(base.new, self.lasting), 1.0))
        return constants.market.replace(
            fading_bids=by_agent(data, fading / data.mu, "value"),
            fading_costs=cost_table(data, 0 * data.costs - excess[..., None] / data.lambda_),
            persistence={"bids": kept ** (1 / self.gap), "costs": self.costs_last},
        )
