"""A city's path over time (Martínez and Henríquez, section 4).

The base year is the model's own equilibrium. Each later period takes what the last has left as its stock,
makes the scenario's changes, and clears the market of those who move (`markets`) at a level of rents that
speaks of the whole city (`level`), with any who come or go (`migrants`). Its households and units must then
balance with the last period's.

**A delay in building.** Builders decide in the latest period that lies at least that many years back, or else
in the base year. Their plan is the equilibrium of the market that they expect: the bids, attributes and costs
of that period, with the limits and free stock of the opening year. If they planned too few units, the rest
are built at once, and if too many, some stay vacant. Under free entry they build what pays. Vacancies then
set the rents, and a submarket without any keeps the plan's mean rent. With attachment, migration, rising
costs or demolition, owners decide when builders do, and nothing is built beyond the plan.

**Lagged attributes** are not anticipated by suppliers. A zone that was empty is taken to be like the city.

**Limits.** Unless owners may pull units down, a limit that the stock meets is full, and its shadow price is
infinite. One that the stock breaks makes the period infeasible without `grandfather`, which never waives a
plain minimum.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import Any, Self

import numpy as np

from rbsm_opt.core import Market
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import ConvergenceError, InputError, prefixed
from rbsm_opt.forecasting import level, markets, migrants
from rbsm_opt.forecasting.period import Period
from rbsm_opt.forecasting.result import Forecast, Source
from rbsm_opt.forecasting.scenario import Scenario
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.market import data_of
from rbsm_opt.land.mechanisms.rising_costs import RisingCosts
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.changes import changed
from rbsm_opt.scenarios.common import Start, ratio, starting_from
from rbsm_opt.scenarios.markets import cells, with_migration, with_options
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import names

__all__ = ["Forecast", "Period", "forecast"]

Callback = Callable[[int, LandMarket, Period], LandMarket | None]

BALANCE = 3e-8  # two solves, each checked to 1e-8, and rounding


@sparing_inputs
def forecast(
    market: Market,
    scenario: Document | Scenario,
    *,
    baseline: Source | None = None,
    between: Callback | None = None,
    start: Start = None,
    formulation: str = "auto",
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    log: bool = False,
) -> Forecast:
    """A checked equilibrium for each period of a scenario.

    Parameters
    ----------
    market
        A land market. Its own equilibrium is the base year.
    scenario
        A TOML file or a dictionary. These are its main keys, and `docs/forecasts.md` has the rest.

        - `periods`: Rising years, the base year first.
        - `movers` (default 1): The share of households that moves in a year.
        - `redevelopment` (default 0): The share of units pulled down in a year.
        - `change`: A list of changes as in `sweep`, where `grow` may also give a yearly rate. Each is made in
          the periods `at`, or by default in every one after the first.
    baseline
        The forecast of the unchanged model, its folder, or its table `households`. Under `[migration]`,
        people then move in or out because of the change. Without it, the scenario's counts are met exactly.
    between
        `between(year, model, last)` is called before each period after the first, with the model as the
        scenario has changed it and the last `Period`. It returns the model to solve, or None to leave it.
    start
        Where the search for the base year begins: a result or its folder, or False for a cold start.
        Without it, the market's own start.
    formulation, max_iterations, solver_options, log
        As for `LandMarket.solve`.

    Returns
    -------
    Forecast
        Its `location` and `rents` by period, and each one's details in `periods`. If a later period fails,
        the error holds the earlier ones as its attribute `forecast`.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> growth = {"periods": [2025, 2026], "change": [{"table": "agents", "column": "count", "grow": 0.02}]}
    >>> path = rb.forecast(rb.load("models/prototype"), growth)
    >>> path.location.groupby("period").sum().round().to_dict()
    {2025: 100.0, 2026: 102.0}
    """
    if between is not None and not callable(between):
        raise InputError("between must be a function of the year, the model and the last period.")
    scenario = scenario if isinstance(scenario, Scenario) else Scenario(scenario, market)
    assert isinstance(market, LandMarket)  # as the scenario has seen to
    options = {"max_iterations": max_iterations, "solver_options": solver_options, "log": log}
    outside = None if baseline is None else migrants.outside_levels(baseline, market, scenario.years)
    run = Simulation(scenario, between, options | {"formulation": formulation}, outside)
    started = perf_counter()
    market = _with_stock(starting_from(market, start), data_of(market).stock)
    scenario.require_names(market)
    with progress_bar("Forecast", len(scenario.years), "periods") as bar:
        for year in scenario.years:
            try:
                run.add(year, market)
            except BaseException as error:
                failure = year, str(error) or type(error).__name__
                earlier = Forecast(run.periods, perf_counter() - started, failure) if run.periods else None
                error.forecast = earlier  # type: ignore[attr-defined]
                raise
            bar.update()
    return Forecast(run.periods, perf_counter() - started)


@dataclass
class Simulation:
    """Solves the periods in turn, each from what the last has left."""

    scenario: Scenario
    between: Callback | None
    options: dict[str, Any]
    outside: dict[int, Array] | None  # the baseline's levels, by year
    periods: list[Period] = field(default_factory=list)
    nearby: dict[int, Period] = field(default_factory=dict)  # of a path like this one, where searches begin
    given: dict[int, LandMarket] = field(default_factory=dict)  # as the scenario has it, before costs rise

    def add(self, year: int, market: LandMarket) -> None:
        """The next period. `market` is the model of the base year."""
        with prefixed(f"In {year}: "):
            period = self._advance(year) if self.periods else self._begin(year, market)
            if self.outside is None and period._faded.mobile is not None:
                period = migrants.recorded(period, self.scenario.years)
            for name in (name for name, error in period.residuals.items() if not error <= BALANCE):
                message = f"The {name} is off by {period.residuals[name]:.1e}. Try another formulation."
                raise ConvergenceError(message, period.equilibrium.city, period.residuals)
        self.periods.append(period)

    def branch(self, scenario: Scenario, year: int) -> Self:
        """The whole path of another scenario, which is like this one before that year."""
        kept, nearby = [one for one in self.periods if one.year < year], {p.year: p for p in self.periods}
        other = replace(self, scenario=scenario, periods=kept, given=dict(self.given), nearby=nearby)
        for later in scenario.years[len(kept) :]:
            other.add(later, kept[0].model)
        return other

    def _begin(self, year: int, market: LandMarket) -> Period:
        self.given[year] = level.with_own_levels(changed(market, self.scenario.changes[year]), self.options)
        market = model = self._with_outside(self.given[year], year)
        _require_stock(data := data_of(model))
        if self.outside is None and data.mobile is not None:
            market = market.replace(migration=None)
        market = markets.within_limits(market, True) if self.scenario.settings.grandfather else market
        result = market.solve(**self.options)
        flows = markets.Turnover(markets.nothing_before(data), model, self.scenario, 0, result.city.counts)
        return Period(year, model, result, None, data, flows, level.as_solved(result))

    def _advance(self, year: int) -> Period:
        last, self.given[year] = self.periods[-1], self._model(year, self.periods[-1])
        data = data_of(model := self._with_outside(self.scenario.in_force(year, self.given[year]), year))
        if (rise := _rise_in_costs(self.periods)).any():
            model = model.replace(costs=cells(data, data.costs + rise))
        cleared = partial(self._cleared, year, model, markets.faded(model, self.scenario.years, year))
        if self.outside is None or data.mobile is None:
            return cleared(data.counts)
        like = self.nearby.get(year, last).city
        gained = np.where(data.mobile & (like.counts > 0), ratio(like.counts, like.data.counts), 1.0)
        return migrants.settled(cleared, data.counts * gained)

    def _with_outside(self, model: LandMarket, year: int) -> LandMarket:
        """With the baseline's levels."""
        rule = model.settings.get("migration")
        return with_migration(model, self.outside[year], rule) if self.outside and rule else model

    def _cleared(self, year: int, model: LandMarket, faded: LandMarket, counts: Array) -> Period:
        last, scenario = self.periods[-1], self.scenario
        data, flows = data_of(faded), markets.Turnover(last.city, model, scenario, year - last.year, counts)
        if not flows.bidders.any():
            raise InputError("Nobody moves or arrives, so there is no market to clear. Set movers above 0.")
        plan = self._plan(year, model, flows) if scenario.settings.building_delay else None
        attributes = markets.attributes_by_name(last.city)
        lagged = {name: values for name, values in attributes.items() if name in scenario.lagged}
        market = markets.of_movers(faded, flows, lagged, plan)
        if self.outside is not None and data.mobile is not None:
            market = migrants.for_movers(market, model, flows)
        result = self._solve(market, data, lagged, plan)
        if data.free_entry:
            return Period(year, model, result, plan, data, flows, level.as_solved(result, last._level))
        result, rents = level.held(result, data, flows.staying.sum(axis=2), last._level)
        return Period(year, model, result, plan, data, flows, rents)

    def _model(self, year: int, last: Period) -> LandMarket:
        """The last period's model, with its new units as stock and with this year's changes."""
        model = changed(_with_stock(self.given[last.year], last.city.units), self.scenario.changes[year])
        supply, years, stock = model.settings.get("supply", {}), year - last.year, data_of(model).stock
        if data_of(model).free_entry and supply.get("years", 1) != years:  # builders have the whole period
            model = model.replace(supply={**supply, "years": years})
        if self.between is not None and (returned := self.between(year, model, last)) is not None:
            if not isinstance(model := returned, LandMarket):
                raise InputError(f"between returned a {type(model).__name__}. Return a model, or None.")
            first = self.periods[0].city.data.stock
            if np.array_equal(data_of(model).stock, first) and not np.allclose(first, stock, rtol=1e-6):
                cause = "between returned a model with the base year's stock, which would undo all building"
                raise InputError(f"{cause}. Change the model that it is given, and not the original.")
        for name in ("agents", "zones", "types", "suppliers", "exists"):
            if not np.array_equal(getattr(data_of(model), name), getattr(last.city.data, name)):
                cause = f"The {name.replace('exists', 'options')} are not those of {last.year}, in order"
                raise InputError(f"{cause}. List all in the base year, with a count or limit of 0 at first.")
        return model

    def _plan(self, year: int, model: LandMarket, flows: markets.Turnover) -> LandResult | None:
        """The equilibrium that builders expected in the period in which they decided, if they build in it."""
        decided = year - self.scenario.settings.building_delay
        known = [period for period in self.periods if period.year <= decided] or self.periods[:1]
        then, bidders = known[-1], flows.bidders
        if self.scenario.settings.expectations == "trend":
            bidders = (_trend(known, year) - flows.staying.sum(axis=(0, 1))).clip(min=0)
        if not bidders.any():
            return None
        rise = _rise_in_costs(self.periods[len(known) - 1 :])
        market = markets.expected(model, flows, bidders, then.city, rise)
        if not layout_of(data_of(market)).builds.any():
            return None
        with prefixed(f"The market that builders expected in {then.year} has no solution. "):
            return self._solve(market, data_of(model), markets.attributes_by_name(then.city), None)

    def _solve(self, market: LandMarket, whole: LandData, given: Any, plan: LandResult | None) -> LandResult:
        """A market that is part of the `whole` model, and takes some attributes as `given`."""
        last, market = self.periods[-1], markets.within_limits(market, self.scenario.settings.grandfather)
        if market.mechanisms:
            city = markets.WholeCity(whole, plan.city.new_units if plan else 0.0, last._level.rents, given)
            market = market.replace(mechanisms=[city.shown_to(one) for one in market.mechanisms])
        # Where neither builders nor vacancies set rents, those of the plan or of the last period hold.
        data = data_of(market)
        if plan is not None and whole.free_entry and not data.free_entry:
            market = level.anchored(market, plan.rents.to_numpy(), plan.units.to_numpy(), data.reserves)
        elif not whole.free_entry and (data.rent_levels or data.stayers is not None):
            market = level.anchored(market, last._level.rents, data.stock, data.reserves)
        start = self.nearby.get(self.scenario.years[len(self.periods)], last).equilibrium
        return market.solve(start=start if data_of(start).counts @ data.counts else None, **self.options)


def _with_stock(market: LandMarket, stock: Array) -> LandMarket:
    return market.replace(options=with_options(market, stock=stock))


def _rise_in_costs(periods: list[Period]) -> Array:
    """By all that was built in these periods, since each new unit raises its option's cost for good."""
    rises = (rising.cost(one.city) for one in periods if (rising := RisingCosts.of(one.city.data)))
    return sum(rises, 0 * periods[0].city.new)[..., None]


def _trend(known: list[Period], year: int) -> Array:
    """Each cluster's count if its latest yearly change went on."""
    before, then = known[-2:][0], known[-1]
    yearly = (then.city.counts - before.city.counts) / max(then.year - before.year, 1)
    return then.city.counts + yearly * (year - then.year)


def _require_stock(data: LandData) -> None:
    """Under free entry it takes high rents to build a whole city at once, and later ones would collapse."""
    layout = layout_of(data)
    for part in np.flatnonzero(layout.builds & data.free_entry):
        agents = layout.submarket == part
        if (share := layout.shortage[part] / data.counts[agents].sum()) > 0.5:
            cause = f"{share:.0%} of {names(data.agents[agents])} have no unit in the stock"
            effect = "the base year would build a city, at rents that cannot last"
            raise InputError(f"{cause}, so {effect}. Give what stands as 'stock' in options.")
