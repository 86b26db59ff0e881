"""One period of a forecast: what is left of the last, and the whole city after its market has cleared."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rbsm_opt.forecasting.level import Level
from rbsm_opt.forecasting.scenario import Scenario
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData, ReadOnly, by_agent, by_option, by_supplier, option_table
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.measures import surplus, totals
from rbsm_opt.land.mechanisms.neighbours import attributes_of
from rbsm_opt.scenarios.common import ratio

FEWEST = 1e-3  # of a share that leaves, so that bids stay finite where nobody moves


@dataclass(frozen=True, eq=False)
class Occupancy(ReadOnly):
    """The households and units of a model, without its own `stayers`, who never enter the market."""

    residents: Array  # [zone, type, agent]
    vacant: Array  # [zone, type]

    @property
    def units(self) -> Array:
        return self.residents.sum(axis=2) + self.vacant

    def attributes(self, data: LandData) -> Array:
        return attributes_of(data, self.residents, self.units)

    def perceived_attributes(self, data: LandData) -> Array:
        """The attributes as others learn of them: a zone with nothing to average is like the whole city."""
        values, rules = self.attributes(data), data.attributes
        typical = np.log(rules.typical, out=rules.typical.copy(), where=rules.is_log & (rules.typical > 0))
        return np.where(np.isnan(values), typical, values)


@dataclass(frozen=True, eq=False)
class Turnover(ReadOnly):
    """What happens between two periods, before anyone bids."""

    staying: Array  # [zone, type, agent]
    offered: Array  # [zone, type]: standing units without a stayer
    demolished: Array  # [zone, type]
    added: Array  # [zone, type]: stock that the scenario put there
    moving: Array  # [agent]: households of the last period who look for a home, the displaced included
    arriving: Array  # [agent]: the growth of each cluster, negative where it shrinks
    leaving: Array  # [zone, type]: the share of occupants who leave; in an empty option, that of its bidders
    seeking: Array  # [zone, type]: the same, with those of their clusters who are displaced anywhere

    @property
    def bidders(self) -> Array:
        return self.moving + self.arriving.clip(min=0)


def opening(data: LandData) -> Turnover:
    """The base year, in which everyone bids and the stock is the model's."""
    nothing = np.zeros(data.stock.shape)
    staying = np.zeros(data.bids.shape)
    return Turnover(
        staying, data.stock, nothing, data.stock, 0 * data.counts, data.counts, nothing + 1, nothing + 1
    )


def turnover(last: Occupancy, counts: Array, market: LandMarket, scenario: Scenario, years: int) -> Turnover:
    """A shrinking cluster and demolition thin out every cell alike. Of those who remain, a share moves.

    `counts` are the last period's. The market's stock is the last period's units, as the scenario left them.
    """
    data, before = data_of(market), last.units
    kept = np.minimum(data.stock, before) * (1 - scenario.demolition_rates(market)) ** years
    added = (data.stock - before).clip(min=0)
    remaining = np.minimum(data.counts, counts)
    stays = ratio(remaining, counts) * (1 - scenario.moving_rates(market)) ** years
    standing = ratio(kept, before)
    staying = last.residents * standing[..., None] * stays
    # Sums of what leaves, since differences from what stays would leave rounding where nobody moves.
    offered = standing * (last.vacant + last.residents @ (1 - stays)) + added
    moving = (last.residents * (ratio(remaining, counts) - standing[..., None] * stays)).sum(axis=(0, 1))
    occupants = np.where(last.residents.any(axis=2, keepdims=True), last.residents, data.allowed * counts)
    settled = ratio(staying.sum(axis=(0, 1)), counts)
    shares = (ratio(occupants @ (1 - share), occupants.sum(axis=2)) for share in (stays, settled))
    return Turnover(staying, offered, before - kept, added, moving.clip(min=0), data.counts - counts, *shares)


@dataclass(frozen=True, eq=False, repr=False)
class Period:
    """One period of a `Forecast`. Its tables cover movers and stayers together.

    Attributes
    ----------
    year : int
        The year that it stands for.
    model : LandMarket
        This year's counts, attributes and limits, with the stock that the year began with.
    equilibrium : LandResult
        The market of this period, which covers only those who bid.
    plan : LandResult or None
        Under a building delay, the market that builders expected.
    """

    year: int
    model: LandMarket
    equilibrium: LandResult
    plan: LandResult | None
    _turnover: Turnover
    _before: Array  # [zone, type]: the last period's units
    _level: Level

    @property
    def _data(self) -> LandData:
        return data_of(self.model)

    @cached_property
    def _city(self) -> Occupancy:
        return Occupancy(self._turnover.staying + _settled(self.equilibrium), self.equilibrium.city.vacant)

    @cached_property
    def _new(self) -> Array:
        return np.sum([result.city.new_units for result in self._solved], axis=0)

    @property
    def _solved(self) -> list[LandResult]:
        return [self.equilibrium] if self.plan is None else [self.plan, self.equilibrium]

    @property
    def location(self) -> pd.Series:
        """The number of agents: a Series by agent, zone and type."""
        return by_agent(self._data, self._city.residents, "count")

    @property
    def units(self) -> pd.DataFrame:
        """All units, vacant ones included: a row for each zone and a column for each type."""
        return by_option(self._data, self._city.units)

    @property
    def vacant(self) -> pd.DataFrame:
        """The units that stand empty: a row for each zone and a column for each type."""
        return self.equilibrium.vacant

    @property
    def rents(self) -> pd.DataFrame:
        """The rent of a unit let in this period: a row for each zone and a column for each type.

        It is NaN where none is let.
        """
        return self.equilibrium.rents

    @property
    def rent_basis(self) -> str:
        """What the level of rents rests on: the 'market', a rent that is 'held', or nothing ('relative')."""
        return next((basis for basis in ("relative", "held") if basis in self._level.bases), "market")

    def totals(self, *by: str) -> pd.DataFrame:
        """As `LandResult.totals`, for movers and stayers together and at this period's rents.

        Parameters
        ----------
        *by
            `zone`, `type`, `agent`, or columns of labels in their tables, such as `county`.

        Returns
        -------
        DataFrame
        """
        whole = replace(
            self.equilibrium.city,
            located=self._city.residents,
            new_units=self._new,
            rents=self.rents.to_numpy(),
        )
        return totals(whole, reader_of(self.model), by)

    @property
    def new_units(self) -> pd.Series:
        """Units that open in this period, by supplier, zone and type."""
        return by_supplier(self._data, self._new, "new_units")

    @property
    def attributes(self) -> pd.DataFrame:
        """The endogenous attributes as they turn out: a row for each zone, a column for each attribute.

        A mean is NaN in an empty zone.
        """
        data = self._data
        return pd.DataFrame(self._city.attributes(data), data.zones, data.attributes.names.rename(None))

    @property
    def regulations(self) -> pd.DataFrame:
        """Each `limit`, what is `used` and its `shadow_price`, by regulation and zone.

        Under a building delay the price is that in the plan.
        """
        table = self.equilibrium.regulations.assign(limit=self._data.regulations.limit)
        return table.assign(shadow_price=self._solved[0].shadow_prices.to_numpy())

    @property
    def households(self) -> pd.DataFrame:
        """By agent: `count` is `stayers` + `movers` + `arrivals`; `departures`, `level` and `surplus`."""
        flows, counts = self._turnover, self._data.counts
        # A level falls with the number who bid, and arrivals weigh more among movers than in the whole city.
        left = 1 - ratio(flows.staying.sum(axis=(0, 1)), counts - flows.arriving)
        crowding = np.log(ratio(flows.bidders, counts).clip(min=FEWEST) / left.clip(min=FEWEST))
        columns = {
            "count": counts,
            "stayers": flows.staying.sum(axis=(0, 1)),
            "movers": flows.moving,
            "arrivals": flows.arriving.clip(min=0),
            "departures": (-flows.arriving).clip(min=0) + 0.0,
            "level": self.equilibrium.levels.to_numpy(),
            "surplus": surplus(self.equilibrium.city) - crowding / self._data.mu,
        }
        return pd.DataFrame(columns, self._data.agents)

    @property
    def stock(self) -> pd.DataFrame:
        """The flows of units, by zone and type.

        `units` is the last period's, less `demolished`, plus `added` and `built`. It also has the `rent`, the
        `vacant` units, and the part of `built` that was `planned` under a building delay.
        """
        return option_table(
            self._data,
            units=self._city.units,
            rent=self.rents.to_numpy(),
            vacant=self._city.vacant,
            demolished=self._turnover.demolished,
            added=self._turnover.added,
            built=self._new.sum(axis=2),
            planned=(0 * self._new if self.plan is None else self.plan.city.new_units).sum(axis=2),
        )

    @cached_property
    def residuals(self) -> dict[str, float]:
        """The errors of the equilibrium, and of the accounts that tie this period to the last."""
        data, flows, city = self._data, self._turnover, self._city
        expected = self._before - flows.demolished + flows.added + self._new.sum(axis=2)
        housed = (flows.staying + self.equilibrium.city.located).sum(axis=(0, 1))
        size = np.maximum(expected, self._before)
        return {
            **{name: max(r.residuals[name] for r in self._solved) for name in self.equilibrium.residuals},
            "household balance": _largest(housed - data.counts, data.counts),
            "unit balance": _largest(city.units - expected, size),
        }

    def __repr__(self) -> str:
        return f"<Period {self.year}>"


def _settled(result: LandResult) -> Array:
    """Located agents, scaled so that each cluster's total is exact and no solver error is handed on."""
    located = result.city.located
    totals = located.sum(axis=(0, 1))
    return located * (data_of(result).counts / np.where(totals > 0, totals, 1.0))


def _largest(errors: Array, sizes: Array) -> float:
    return float(np.abs(errors / np.maximum(sizes, 1e-12 * sizes.sum())).max())
