"""Who lives where, and what is left of that when the next period's market opens."""

from dataclasses import dataclass

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import NEGLIGIBLE, Array, LandData, ReadOnly
from rbsm_opt.studies.forecast.scenario import Scenario


@dataclass(frozen=True, eq=False)
class City(ReadOnly):
    """The households and units of a model, without its own `stayers`, who never enter the market."""

    residents: Array  # [zone, type, agent]
    vacant: Array  # [zone, type]

    @property
    def units(self) -> Array:
        return self.residents.sum(axis=2) + self.vacant

    def whole(self, data: LandData) -> tuple[Array, Array]:
        """Residents and units, with the model's own stayers."""
        outsiders = np.zeros(self.residents.shape) if data.stayers is None else data.stayers
        return self.residents + outsiders, self.units + outsiders.sum(axis=2)

    def attributes(self, data: LandData) -> Array:
        """Eq. 21, [zone, attribute]. A mean is nan in an empty zone."""
        rules, (residents, units) = data.attributes, self.whole(data)
        totals = residents.sum(axis=1) @ rules.of_agents + np.einsum("zv,zvm->zm", units, rules.of_options)
        in_zone = units.sum(axis=1, keepdims=True)
        return np.where(rules.is_mean, totals / np.where(in_zone > NEGLIGIBLE, in_zone, np.nan), totals)

    def reputation(self, data: LandData) -> Array:
        """The attributes as others learn of them: an empty zone is taken to be like the whole city."""
        values, units = self.attributes(data), self.whole(data)[1].sum(axis=1)
        return np.where(np.isnan(values), units @ np.nan_to_num(values) / units.sum(), values)


@dataclass(frozen=True, eq=False)
class Turnover(ReadOnly):
    """What happens between two periods, before anyone bids."""

    staying: Array  # [zone, type, agent]
    offered: Array  # [zone, type]: standing units without a stayer
    demolished: Array  # [zone, type]
    added: Array  # [zone, type]: stock that the scenario put there
    moving: Array  # [agent]: households of the last period who look for a home, the displaced included
    arriving: Array  # [agent]: the growth of each cluster, negative where it shrinks

    @property
    def bidders(self) -> Array:
        return self.moving + self.arriving.clip(min=0)


def opening(data: LandData) -> Turnover:
    """The base year, in which everyone bids and the stock is the model's."""
    nothing = np.zeros(data.stock.shape)
    return Turnover(np.zeros(data.bids.shape), data.stock, nothing, data.stock, 0 * data.counts, data.counts)


def turnover(last: City, counts: Array, market: LandMarket, scenario: Scenario, years: int) -> Turnover:
    """A shrinking cluster and demolition thin out every cell alike. Of those who remain, a share moves.

    `counts` are the last period's. The market's stock is the last period's units, as the scenario left them.
    """
    data, before = market._data, last.units
    kept = np.minimum(data.stock, before) * (1 - wear(market, scenario)) ** years
    added = (data.stock - before).clip(min=0)
    remaining = np.minimum(data.counts, counts)
    stays = _share(remaining, counts) * (1 - mobility(market, scenario)) ** years
    standing = _share(kept, before)
    staying = last.residents * standing[..., None] * stays
    # Sums of what leaves, since differences from what stays would leave rounding where nobody moves.
    offered = standing * (last.vacant + last.residents @ (1 - stays)) + added
    moving = (last.residents * (_share(remaining, counts) - standing[..., None] * stays)).sum(axis=(0, 1))
    return Turnover(staying, offered, before - kept, added, moving.clip(min=0), data.counts - counts)


def _share(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros(whole.shape), where=whole > 0)


def mobility(market: LandMarket, scenario: Scenario) -> Array | float:
    """The share of each cluster that moves in a year."""
    if not isinstance(column := scenario.movers, str):
        return column
    try:
        return market._reader.tables["agents"].numbers(column, minimum=0, maximum=1)
    except InputError as error:
        raise scenario.source.error("movers", f"movers names a column of agents. {error}") from None


def wear(market: LandMarket, scenario: Scenario) -> Array | float:
    """The share of each option's units that is pulled down in a year."""
    if not isinstance(column := scenario.redevelopment, str):
        return column
    try:
        rates = market._reader.attribute(column)
    except LookupError as problem:
        raise scenario.source.error("redevelopment", str(problem)) from None
    if rates.min() < 0 or rates.max() > 1:
        raise scenario.source.error("redevelopment", f"'{column}' is a share a year. Keep it from 0 to 1.")
    return rates
