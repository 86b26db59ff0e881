"""One period of a forecast: the market of those who move, and the whole city that it is part of."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rbsm_opt.forecasting.level import Level
from rbsm_opt.forecasting.markets import Turnover
from rbsm_opt.land import City, LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData, option_table
from rbsm_opt.land.measures import surplus
from rbsm_opt.land.mechanisms.migration import Migration
from rbsm_opt.land.mechanisms.neighbours import attributes_of
from rbsm_opt.land.result import CityTables
from rbsm_opt.scenarios.common import ratio


def whole_city(data: LandData, located: Array, new: Array, vacant: Array, rents: Array, worth: Array) -> City:
    """Movers and stayers together, at the bid levels at which one agent has the surplus `worth`.

    Attributes are as others learn of them: a zone with nothing to average is like the whole city.
    """
    rules, values = data.attributes, attributes_of(data, located, located.sum(axis=2) + vacant)
    typical = np.log(rules.typical, out=rules.typical.copy(), where=rules.is_log & (rules.typical > 0))
    attributes = np.where(np.isnan(values), typical, values)
    at_level_zero = City(data, located, new, vacant, rents, 0 * data.counts, attributes, np.zeros(0))
    return replace(at_level_zero, levels=surplus(at_level_zero) - worth)


@dataclass(frozen=True, eq=False, repr=False)
class Period(CityTables):
    """One period of a `Forecast`. Its tables cover movers and stayers together.

    Rents are those of units let in this period, and new units those that open in it. Under a building delay
    the shadow prices are those of the plan.

    Attributes
    ----------
    year : int
        The year that it stands for.
    model : LandMarket
        This year's counts, attributes and limits, with the stock and the costs that the year began with.
    equilibrium : LandResult
        The market of this period, which covers only those who bid.
    plan : LandResult or None
        Under a building delay, the market that builders expected.
    """

    year: int
    model: LandMarket
    equilibrium: LandResult
    plan: LandResult | None
    _faded: LandData  # the model's, after its constants have faded
    _flows: Turnover
    _level: Level

    @property
    def market(self) -> LandMarket:
        """The same as `model`."""
        return self.model

    @property
    def _solved(self) -> list[LandResult]:
        return [self.equilibrium] if self.plan is None else [self.plan, self.equilibrium]

    @property
    def _demolished(self) -> Array:
        """By the scenario's redevelopment, and by owners."""
        return sum((one.city.data.stock - one.city.kept for one in self._solved), self._flows.demolished)

    @cached_property
    def city(self) -> City:  # type: ignore[override]
        """The whole city as arrays: movers and stayers together, and all that opens in this period.

        Its `levels` are those at which a resident has the surplus of a mover. Where nothing is let in this
        period, its `rents` are the latest that are known.
        """
        data, flows, market = self._faded, self._flows, self.equilibrium.city
        # Each cluster's total is made exact, so that no error of the solver is handed on.
        settled = market.located * ratio(flows.bidders, market.located.sum(axis=(0, 1)))
        worth = surplus(market) - np.log(flows.crowding) / data.mu
        rents = np.where(self.rents.isna(), flows.last.rents, self.rents)
        new = np.sum([result.city.new_units for result in self._solved], axis=0)
        city = whole_city(data, flows.staying + settled, new, market.vacant, rents, worth)
        return replace(city, shadow_prices=self._solved[0].city.shadow_prices, cap_gaps=market.cap_gaps)

    @property
    def rents(self) -> pd.DataFrame:
        """The rent of one unit, in money: a row for each zone and a column for each type.

        It is NaN where nothing is let in the period. `rent_basis` says what its level rests on.
        """
        return self.equilibrium.rents

    @property
    def rent_basis(self) -> str:
        """What the level of rents rests on: the 'market', a rent that is 'held', or nothing ('relative')."""
        return next((basis for basis in ("relative", "held") if basis in self._level.bases), "market")

    @property
    def households(self) -> pd.DataFrame:
        """The flows of agents, with a row for each cluster.

        `count` is `stayers` + `movers` + `arrivals`. It also has `departures`, the movers' bid `level` in
        money, and the `surplus` of one agent, whose rise from one forecast to another is its benefit.
        Under migration it has the `outside` level at which the cluster meets its control total.
        """
        columns = {
            "count": self._flows.counts,
            "stayers": self._flows.staying.sum(axis=(0, 1)),
            "movers": self._flows.moving,
            "arrivals": self._flows.arriving.clip(min=0),
            "departures": (-self._flows.arriving).clip(min=0) + 0.0,  # never -0.0
            "level": self.equilibrium.city.levels,
            "surplus": surplus(self.city),
        }
        if migration := Migration.of(self._faded):
            columns["outside"] = migration.outside
        return pd.DataFrame(columns, self.city.data.agents)

    @property
    def stock(self) -> pd.DataFrame:
        """The flows of units, by zone and type.

        `units` is the last period's, less `demolished`, plus `added` and `built`. It also has the `rent`, the
        `vacant` units, and the part of `built` that was `planned` under a building delay. Under rent caps it
        has their `gap`.
        """
        city, planned = self.city, 0 * self.city.new if self.plan is None else self.plan.city.new
        state = {"units": city.units, "rent": self.rents.to_numpy(), "vacant": city.vacant}
        flows = {"demolished": self._demolished, "added": self._flows.added, "built": city.new}
        gap = {"gap": city.cap_gaps} if np.ndim(city.cap_gaps) else {}
        return option_table(city.data, **state, **flows, planned=planned, **gap)

    @cached_property
    def residuals(self) -> dict[str, float]:
        """The errors of the equilibrium, and of the accounts that tie this period to the last."""
        city, flows = self.city, self._flows
        expected = flows.last.units - self._demolished + flows.added + city.new
        housed = (flows.staying + self.equilibrium.city.located).sum(axis=(0, 1))
        errors = pd.DataFrame([result.residuals for result in self._solved]).max()
        return errors.to_dict() | {  # type: ignore[return-value]
            "household balance": _largest(housed - flows.counts, flows.counts),
            "unit balance": _largest(city.units - expected, np.maximum(expected, flows.last.units)),
        }

    @property
    def residual(self) -> float:
        """The largest of `residuals`."""
        return max(self.residuals.values())

    def __repr__(self) -> str:
        return f"<Period {self.year}>"


def _largest(errors: Array, sizes: Array) -> float:
    return float(np.abs(errors / np.maximum(sizes, 1e-12 * sizes.sum())).max())
