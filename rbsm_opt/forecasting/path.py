"""From one period to the next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from rbsm_opt.core import Market
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import ConvergenceError, InputError, prefixed
from rbsm_opt.forecasting import level, markets
from rbsm_opt.forecasting.fading import faded
from rbsm_opt.forecasting.period import Period, Turnover, opening, turnover
from rbsm_opt.forecasting.result import Forecast
from rbsm_opt.forecasting.scenario import Scenario
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.changes import changed, edited_parts
from rbsm_opt.scenarios.common import Start, starting_from
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import names

Callback = Callable[[int, LandMarket, Period], LandMarket | None]

BALANCE = 3e-8  # two solves, each checked to 1e-8, and rounding


@sparing_inputs
def forecast(
    market: Market,
    scenario: Document | Scenario,
    *,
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
    if not isinstance(scenario, Scenario):
        scenario = Scenario(scenario, market)
    assert isinstance(market, LandMarket)
    options = {"max_iterations": max_iterations, "solver_options": solver_options, "log": log}
    run = _Simulation(scenario, between, {"formulation": formulation, **options})
    started = perf_counter()
    market = markets.with_stock(starting_from(market, start), data_of(market).stock)
    # A misspelt name is refused now, and not after the periods before it are solved.
    edited_parts(market, [change for changes in scenario.changes.values() for change in changes])
    scenario.moving_rates(market)
    scenario.demolition_rates(market)
    with progress_bar("Forecast", len(scenario.years), "periods") as bar:
        for year in scenario.years:
            try:
                with prefixed(f"In {year}: "):
                    run.periods.append(run.advance(year) if run.periods else run.begin(year, market))
            except BaseException as error:
                failure = year, str(error) or type(error).__name__
                earlier = Forecast(run.periods, perf_counter() - started, failure) if run.periods else None
                error.forecast = earlier  # type: ignore[attr-defined]
                raise
            bar.update()
    return Forecast(run.periods, perf_counter() - started)


@dataclass
class _Simulation:
    """Solves the periods in turn, each from what the last has left."""

    scenario: Scenario
    between: Callback | None
    options: dict[str, Any]
    periods: list[Period] = field(default_factory=list)

    def begin(self, year: int, market: LandMarket) -> Period:
        model = level.with_own_levels(changed(market, self.scenario.changes[year]), self.options)
        _require_stock(data_of(model))
        market = markets.within_limits(model, True) if self.scenario.settings.grandfather else model
        result = market.solve(**self.options)
        flows = opening(data_of(model))
        return _balanced(Period(year, model, result, None, flows, 0 * flows.added, level.as_solved(result)))

    def advance(self, year: int) -> Period:
        last = self.periods[-1]
        model = self._model(year, last)
        flows = turnover(last._city, last._data.counts, model, self.scenario, year - last.year)
        if not flows.bidders.any():
            raise InputError("Nobody moves or arrives, so there is no market to clear. Set movers above 0.")
        built = _at_the_same_pace(last, model)
        plan = self._plan(year, model, flows, built) if self.scenario.settings.building_delay else None
        perceived = last._city.perceived_attributes(last._data)
        known = dict(zip(last._data.attributes.names, perceived.T, strict=True))
        lagged = {name: known[name] for name in self.scenario.lagged if name in known}
        market = markets.of_movers(faded(model, self.scenario.years, year), flows, built, lagged, plan)
        if data_of(model).free_entry:
            result = self._solve(market, plan)
            rents = level.as_solved(result, last._level)
        else:
            result, rents = level.held(self._solve(market), model, flows.staying.sum(axis=2), last._level)
        return _balanced(Period(year, model, result, plan, flows, last._city.units, rents))

    def _model(self, year: int, last: Period) -> LandMarket:
        """The last period's model, with its new units as stock and with this year's changes."""
        model = changed(markets.with_stock(last.model, last._city.units), self.scenario.changes[year])
        model = markets.with_years(model, year - last.year)
        if self.between is not None:
            model = self._accepted(self.between(year, model, last), model)
        new, old = data_of(model), last._data
        for name in ("agents", "zones", "types", "suppliers", "exists"):
            if not np.array_equal(getattr(new, name), getattr(old, name)):
                raise InputError(
                    f"The {name.replace('exists', 'options')} are not those of {last.year}, in their order. "
                    "List them all in the base year, with a count, share or limit of 0 until they appear."
                )
        return model

    def _accepted(self, returned: object, given: LandMarket) -> LandMarket:
        if returned is None:
            return given
        if not isinstance(returned, LandMarket):
            raise InputError(
                f"between returned a {type(returned).__name__}. Return model.replace(...), or None."
            )
        stock, first = data_of(returned).stock, self.periods[0]._data.stock
        if np.array_equal(stock, first) and not np.allclose(stock, data_of(given).stock, rtol=1e-6):
            raise InputError(
                "between returned a model with the base year's stock, which would undo all building. "
                "Change the model that it is given, not the one that the forecast began with."
            )
        return returned

    def _plan(self, year: int, model: LandMarket, flows: Turnover, built: Array) -> LandResult | None:
        """The market that builders expected, on the bids and costs of the period in which they decided."""
        decided = year - self.scenario.settings.building_delay
        known = [period for period in self.periods if period.year <= decided] or self.periods[:1]
        then, bidders = known[-1], flows.bidders
        if self.scenario.settings.expectations == "trend":
            bidders = (_trend(known, year) - flows.staying.sum(axis=(0, 1))).clip(min=0)
        if not bidders.any():
            return None
        attributes = then._city.perceived_attributes(then._data)
        market = markets.expected(
            model, flows, built, bidders, faded(then.model, self.scenario.years, then.year), attributes
        )
        with prefixed(f"The market that builders expected in {then.year} has no solution. "):
            return self._solve(market) if layout_of(data_of(market)).builds.any() else None

    def _solve(self, market: LandMarket, plan: LandResult | None = None) -> LandResult:
        """Where neither builders nor vacancies set rents, those of the plan or the last period hold."""
        last, market = self.periods[-1], markets.within_limits(market, self.scenario.settings.grandfather)
        data, start = data_of(market), last.equilibrium
        if plan is not None:
            market = level.anchored(market, plan.rents.to_numpy(), plan.units.to_numpy(), data.reserves)
        elif not data.free_entry and (data.rent_levels or data.stayers is not None):
            market = level.anchored(market, last._level.rents, data.stock, data.reserves)
        return market.solve(
            start=start if (data_of(start).counts * data.counts).any() else None, **self.options
        )


def _require_stock(data: LandData) -> None:
    """Under free entry it takes high rents to build a whole city at once, and later ones would collapse."""
    layout = layout_of(data)
    for part in np.flatnonzero(layout.builds & data.free_entry):
        agents = layout.submarket == part
        if (share := layout.shortage[part] / data.counts[agents].sum()) > 0.5:
            raise InputError(
                f"{share:.0%} of {names(data.agents[agents])} have no unit in the stock, so the base year "
                "would build a city, at rents that cannot last. Give what stands as 'stock' in options."
            )


def _trend(known: list[Period], year: int) -> Array:
    """Each cluster's count if its latest yearly change went on."""
    counts = known[-1]._data.counts
    if len(known) == 1:
        return counts
    before, then = known[-2:]
    return counts + (counts - before._data.counts) * (year - then.year) / (then.year - before.year)


def _at_the_same_pace(last: Period, model: LandMarket) -> Array:
    """What free entry would build in each option, at the last period's pace and within the ceilings."""
    before, now = last._data, data_of(model)
    pace = last._new.sum(axis=2) / np.where(before.sizes > 0, before.sizes, np.inf)
    built = pace * now.sizes * (before.free_entry and now.free_entry)
    rules, room = now.regulations, Compliance.of(now, now.stock).slack.clip(min=0)
    wanted = rules.weights @ built.ravel()
    allowed = np.divide(room, wanted, out=np.ones(len(room)), where=(rules.sign > 0) & (wanted > room))
    limits, options = (rules.weights > 0).nonzero()
    shares = np.ones(built.size)
    np.minimum.at(shares, options, allowed[limits])
    return built * shares.reshape(built.shape)


def _balanced(period: Period) -> Period:
    if failed := [name for name, error in period.residuals.items() if not error <= BALANCE]:
        raise ConvergenceError(
            f"The {failed[0]} is off by {period.residuals[failed[0]]:.1e}. Try another formulation.",
            period.equilibrium.city,
            period.residuals,
        )
    return period
