"""From a market with free parameters to a checked estimate."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.estimation import diagnosis
from rbsm_opt.rental.estimation.bootstrap import intervals
from rbsm_opt.rental.estimation.estimate import Estimate
from rbsm_opt.rental.estimation.ex_post import rationalised
from rbsm_opt.rental.estimation.grid import GridSearch
from rbsm_opt.rental.estimation.multistart import best_of
from rbsm_opt.rental.estimation.problem import Method, Problem
from rbsm_opt.rental.estimation.starts import starting_points
from rbsm_opt.rental.lemma import InapplicableError
from rbsm_opt.rental.reading import summarised_settings
from rbsm_opt.tables import Settings

if TYPE_CHECKING:
    from rbsm_opt.rental.market import RentalMarket
    from rbsm_opt.rental.result import RentalResult

STARTS = 8
_SEARCHING = ("starts", "bootstrap", "max_iterations")
_OPTIONS = {"ipopt": (*_SEARCHING, "solver_options", "log"), "grid": _SEARCHING, "ex-post": ()}


def fit(market: RentalMarket, options: Settings) -> Estimate:
    started, data = perf_counter(), market._data
    name, seed = options.text("method", choices=_OPTIONS), options.integer("seed", minimum=0)
    for option in options.without("method", "seed", *_OPTIONS[name]):
        raise InputError(f"The method '{name}' has no option '{option}'. Leave it out.")
    _require_observations(data)
    fitted, table, run, squares, gain, warnings = (
        _ex_post(market) if name == "ex-post" else _search(market, options)
    )
    try:
        equilibrium = fitted.solve("lemma")
    except InapplicableError as error:
        raise InputError(
            f"At the estimate {error.cause}. Remove the setting outside to fit this market."
        ) from None
    _require_squares(equilibrium, squares)
    if not equilibrium.discrepancy.within:
        warnings.append("No category's rents vary, so eta and the likelihood ratio are not defined.")
    return Estimate(
        replace(run, seconds=perf_counter() - started),
        max(gain, equilibrium.residual),
        (*(data.listings.warnings if data.listings else ()), *warnings),
        equilibrium,
        market.regression(),
        table.rename_axis("parameter"),
        data.listings,
        seed,
    )


def _require_squares(equilibrium: RentalResult, claimed: float) -> None:
    """What the search minimised must be the squares that the checked rents leave."""
    table = equilibrium.market.categories
    errors = np.sqrt(table["count"] @ (table["mean"] - equilibrium.rents) ** 2)
    gap = abs(errors - np.sqrt(claimed)) / (errors + table["mean"].median() * np.sqrt(table["count"].sum()))
    if not gap <= diagnosis.TOLERANCE:
        raise ConvergenceError(
            f"The search claims squares of {claimed:.6g}, but the checked rents leave {errors**2:.6g}. "
            "Bound the parameters, or try another method.",
            residuals={"squares": gap},
        )


def require_start(data: RentalData) -> None:
    """Raise what `fit` would raise before its search."""
    _require_observations(data)
    starting_points(_problem(data), STARTS, np.random.default_rng(0))


def _require_observations(data: RentalData) -> None:
    if data.beyond_estimation:
        raise InputError(f"This market cannot be fitted: {data.beyond_estimation}.")


def _problem(data: RentalData) -> Problem:
    problem = Problem(data, data.categories.observed()[0])
    if not problem.free:
        raise InputError('Every parameter is fixed, so there is nothing to fit. Set one to "free".')
    if not np.ptp(problem.means):
        raise InputError("Fitting needs categories whose mean rents differ. Give the attributes more bins.")
    return problem


class Outcome(NamedTuple):
    """What a method found, before the fitted market is solved and measured."""

    fitted: RentalMarket
    table: pd.DataFrame
    run: Run
    squares: float  # that the method says it leaves
    gain: float  # in the loss, from the best point nearby
    warnings: list[str]


def _ex_post(market: RentalMarket) -> Outcome:
    categories, settings = rationalised(market._data, market.settings)
    estimates = categories["quality"].drop(categories["mean"].idxmin()).add_prefix("quality.")
    estimates["lowest_rent"] = settings["lowest_rent"]
    table = pd.DataFrame({"estimate": estimates, "at_bound": False, "identified": True})
    run, warning = Run("ex-post", "NumPy", len(table) - 1, 0.0), diagnosis.too_many(len(table), len(table))
    return Outcome(market._summarised(categories, settings), table, run, 0.0, 0.0, [warning])


def _search(market: RentalMarket, options: Settings) -> Outcome:
    data, problem = market._data, _problem(market._data)
    for_starts, for_resamples = np.random.default_rng(options.integer("seed")).spawn(2)
    draws = options.integer("bootstrap", None, minimum=20)
    starts = starting_points(problem, options.integer("starts", STARTS, minimum=1), for_starts)
    method = _method(problem, options)
    found, gain = best_of(problem, method, starts)

    point, warnings = found.point, diagnosis.doubts(problem, found.point)
    identified = ~diagnosis.unidentified(problem, point)
    columns: dict[str, Any] = {"estimate": point}
    if draws:
        ends, failures = intervals(problem, method, point, draws, for_resamples)
        if failures:
            warnings.append(f"{failures:,} of {draws:,} resamples did not converge, and are left out.")
        columns["low"], columns["high"] = np.where(identified, ends, np.nan)
    columns |= {"at_bound": problem.at_bounds(point).any(axis=0), "identified": identified}
    fitted = market._summarised(
        market.categories, summarised_settings(data, market.settings, problem.values(point))
    )
    sizes = method.build_seconds, method.variables, method.constraints
    run = Run(options.text("method"), method.solver, found.iterations, 0.0, *sizes, found.history)
    return Outcome(
        fitted, pd.DataFrame(columns, problem.names), run, found.loss * problem.variation, gain, warnings
    )


def _method(problem: Problem, options: Settings) -> Method:
    limit = options.integer("max_iterations", None, minimum=0)
    if options.text("method") == "grid":
        return GridSearch(problem, limit)
    from rbsm_opt.rental.estimation.ipopt import IpoptSearch

    return IpoptSearch(
        problem, limit, options.section("solver_options").to_dict(), options.flag("log", False)
    )
