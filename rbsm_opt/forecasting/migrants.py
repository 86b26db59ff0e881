"""Migration along a forecast.

A scenario's counts are control totals. So a forecast meets them, and records as `outside` the bid levels at
which it does. A changed forecast holds the levels of its baseline, and people move because of the change:

    n = count exp(-rate (level - outside))

Here n and the level are those of the whole cluster, and only its movers bid. Their market gets the migration
that adds as many agents, to first order. The period is then cleared again until nobody more comes or goes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import root

from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.forecasting.markets import Turnover, faded
from rbsm_opt.forecasting.period import Period
from rbsm_opt.forecasting.result import Source, table_of
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.migration import Migration
from rbsm_opt.land.result import in_place_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import with_migration

SEARCH: Any = {"fatol": 5e-9, "maxiter": 50, "line_search": None, "jac_options": {"alpha": 1.0}}


def outside_levels(baseline: Source, market: LandMarket, years: list[int]) -> dict[int, Array]:
    """Those that a forecast has recorded, for these years and the market's clusters."""
    if (data := data_of(market)).mobile is None:
        raise InputError("A baseline lets people move, but this model has no [migration]. Add one.")
    if "outside" not in (table := table_of(baseline, "households", "baseline")):
        raise table.error(None, "its model has no [migration]. Forecast a baseline that has.")
    table.unique("period", "agent")
    levels = pd.Series(table.numbers("outside"), [table.numbers("period").astype(int), table.labels("agent")])
    known = levels.unstack().reindex(columns=data.agents)
    if list(known.index[: len(years)]) != years or known.isna().any(axis=None):
        raise table.error(None, "it has other periods or clusters. Forecast both with the same.")
    return {year: known.loc[year].to_numpy() for year in years}


def recorded(period: Period, years: list[int]) -> Period:
    """The period whose outside levels are those at which it met its counts.

    Its equilibrium is also that of the market with migration, which it gets for those who change it.
    """
    first, flows = period.equilibrium, period._flows
    levels = first.city.levels + np.log(flows.crowding) / period._faded.mu
    model = with_migration(period.model, levels, period.model.settings["migration"])
    again = in_place_of(first, for_movers(first.market, model, flows).solve("newton", start=first), False)
    return replace(period, model=model, equilibrium=again, _faded=data_of(faded(model, years, period.year)))


def for_movers(market: LandMarket, model: LandMarket, flows: Turnover) -> LandMarket:
    """The `market` of those who bid, with migration about the counts that `flows` has assumed."""
    rule = Migration.of(data := data_of(model))
    assert rule is not None
    level = rule.outside - ratio(np.log(ratio(flows.counts, data.counts) + (data.counts == 0)), rule.rates)
    if not flows.staying.any():
        return with_migration(market, level, model.settings["migration"])
    elasticities = rule.rates / (data.mu - rule.rates) * ratio(flows.counts, flows.bidders).clip(max=1e3)
    rates = data.mu * elasticities / (1 + elasticities)
    return with_migration(market, level - np.log(flows.crowding) / data.mu, {"rate": rates})


@np.errstate(invalid="ignore")  # in SciPy's test of a step that it has not taken
def settled(cleared: Callable[[Array], Period], guess: Array) -> Period:
    """The period in which the counts that it is `cleared` for are those that come about."""
    periods, live = [], guess > 0

    def surprise(logs: Array) -> Array:
        counts = guess.copy()
        counts[live] *= np.exp(logs)
        periods.append(cleared(counts))
        bidders = periods[-1].equilibrium.city
        return np.log1p((bidders.counts - bidders.data.counts)[live] / counts[live])

    if not root(surprise, np.zeros(live.sum()), method="anderson", options=SEARCH).success:
        raise ConvergenceError("The number of migrants does not settle. Try longer periods, or more movers.")
    return periods[-1]
