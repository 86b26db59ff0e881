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
from rbsm_opt.rental.estimation.gauss_newton import GaussNewton
from rbsm_opt.rental.estimation.grid import GridSearch
from rbsm_opt.rental.estimation.multistart import multistart
from rbsm_opt.rental.estimation.problem import EstimationProblem, FitMethod, ListingsProblem, misfit
from rbsm_opt.rental.estimation.starts import starting_points
from rbsm_opt.rental.hedonic import Dwellings
from rbsm_opt.rental.lemma import InapplicableError
from rbsm_opt.rental.prediction import best_guesses
from rbsm_opt.rental.reading import summarised_settings
from rbsm_opt.rental.settings import CURVE, STARTS, Arguments

if TYPE_CHECKING:
    from rbsm_opt.rental.market import RentalMarket
    from rbsm_opt.rental.result import RentalResult

_SEARCHING = ("starts", "bootstrap", "max_iterations")
_OPTIONS = {"ipopt": (*_SEARCHING, "solver_options", "log"), "ex-post": ()}  # where they are not just those


def methods(data: RentalData) -> tuple[str, str]:
    """The default method for this market, and the one that `compare` sets against it."""
    return "gauss-newton" if data.unsplit else "ipopt", "grid"


def fit(market: RentalMarket, options: Arguments) -> Estimate:
    started, data, default = perf_counter(), market._data, methods(market._data)[0]
    name = default if options.method == "auto" else options.method
    if name == "ipopt" != default:
        raise InputError(
            "The method 'ipopt' fits the categories' mean rents, but with split = false every listing is "
            "fitted. Leave out the method, or use 'gauss-newton' or 'grid'."
        )
    for option in sorted(options.model_fields_set - {"method", "seed", *_OPTIONS.get(name, _SEARCHING)}):
        raise InputError(f"The method '{name}' has no option '{option}'. Leave it out.")
    require_observations(market)
    found = _ex_post(market) if name == "ex-post" else _search(market, name, options)
    warnings = list(found.warnings)
    if not found.equilibrium.discrepancy.within:
        warnings.append("No category's rents vary, so eta and the likelihood ratio are not defined.")
    return Estimate(
        replace(found.run, seconds=perf_counter() - started),
        max(found.gain, found.equilibrium.residual),
        tuple(warnings),
        found.equilibrium,
        market.regression(),
        market.regression(log=True),
        found.table.rename_axis("parameter"),
        data,
        options.seed,
    )


def require_start(market: RentalMarket) -> None:
    """Raise what `fit` would raise before its search."""
    require_observations(market)
    starting_points(_problem(market._data), STARTS, np.random.default_rng(0))


def require_observations(market: RentalMarket) -> None:
    if cause := market._data.beyond_estimation:
        raise InputError(f"This market cannot be fitted: {cause}.")
    for name, own in market.settings["attributes"].items():
        if not own.keys() & {"coefficient", *CURVE}:
            diagnosis.refuse_codes(market._data, name)


def _problem(data: RentalData) -> EstimationProblem:
    means = data.categories.observed()[0]
    if not any(parameter.bounds for parameter in data.parameters.values()):
        raise InputError('Every parameter is fixed, so there is nothing to fit. Set one to "free".')
    if not np.ptp(means):
        raise InputError("Fitting needs categories whose mean rents differ. Give the attributes more bins.")
    if data.listings is None or not data.listings.unsplit:
        return EstimationProblem(data, means)
    columns = data.listings.kept()
    listed = columns[data.listings.rent]
    return ListingsProblem(data, means, Dwellings(data, columns), listed, np.ones(len(listed)))


class _Fitted(NamedTuple):
    """What a method found."""

    equilibrium: RentalResult
    table: pd.DataFrame
    run: Run
    gain: float  # that the best point nearby still offers
    warnings: list[str]


def _solved(fitted: RentalMarket) -> RentalResult:
    try:
        return fitted.solve("lemma")
    except InapplicableError as error:
        raise InputError(
            f"At the estimate {error.cause}. Remove the setting outside to fit this market."
        ) from None


def _ex_post(market: RentalMarket) -> _Fitted:
    categories, settings = rationalised(market._data, market.settings)
    estimates = categories["quality"].drop(categories["mean"].idxmin()).add_prefix("quality.")
    estimates["lowest_rent"] = settings["lowest_rent"]
    table = pd.DataFrame({"estimate": estimates, "at_bound": False, "identified": True})
    run, warning = Run("ex-post", "NumPy", len(table) - 1, 0.0), diagnosis.too_many(len(table), len(table))
    return _Fitted(_solved(market._summarised(categories, None, settings)), table, run, 0.0, [warning])


def _search(market: RentalMarket, name: str, options: Arguments) -> _Fitted:
    data, problem = market._data, _problem(market._data)
    for_starts, for_resamples = np.random.default_rng(options.seed).spawn(2)
    starts = starting_points(problem, options.starts, for_starts)
    method = _method(problem, name, options)
    found, gain = multistart(problem, method, starts)
    diagnosis.require_incomes(problem, found.point)
    point, warnings = found.point, diagnosis.warnings(problem, found.point)
    settings = summarised_settings(data, market.settings, problem.values(point))
    equilibrium = _solved(market._summarised(market.categories, data.categories.shares(), settings))
    _require_squares(data, equilibrium, found.loss * problem.variation)

    identified = ~diagnosis.unidentified(problem, point)
    columns: dict[str, Any] = {"estimate": np.where(identified, point, np.nan)}
    if draws := options.bootstrap:
        ends, failures = intervals(problem, method, point, draws, for_resamples)
        if failures:
            outcome = "so there are no intervals" if np.isnan(ends).all() else "and are left out"
            warnings.append(f"{failures:,} of {draws:,} resamples did not converge, {outcome}.")
        columns["low"], columns["high"] = np.where(identified, ends, np.nan)
    columns |= {"at_bound": problem.at_bounds(point).any(axis=0), "identified": identified}
    sizes = method.build_seconds, method.variables, method.constraints
    run = Run(name, method.solver, found.iterations, 0.0, *sizes, found.history)
    return _Fitted(equilibrium, pd.DataFrame(columns, problem.names), run, gain, warnings)


def _require_squares(data: RentalData, equilibrium: RentalResult, claimed: float) -> None:
    """What the search minimised must be the squares that the checked rents leave."""
    squares = equilibrium.discrepancy.theoretical
    if data.listings and data.listings.unsplit:
        columns = pd.DataFrame(data.listings.kept())
        fitted = best_guesses(equilibrium, columns)
        squares = float((misfit(fitted, columns[data.listings.rent].to_numpy()) ** 2).sum())
    typical = np.median(data.categories.observed()[0]) * np.sqrt(data.households)
    gap = abs(np.sqrt(squares) - np.sqrt(claimed)) / (np.sqrt(squares) + typical)
    if not gap <= diagnosis.TOLERANCE:
        raise ConvergenceError(
            f"The search claims squares of {claimed:.6g}, but the checked rents leave {squares:.6g}. "
            "Bound the parameters, or try another method.",
            residuals={"squares": gap},
        )


def _method(problem: EstimationProblem, name: str, options: Arguments) -> FitMethod:
    limit = options.max_iterations
    if name != "ipopt":
        return GridSearch(problem, limit) if name == "grid" else GaussNewton(problem, limit)
    from rbsm_opt.rental.estimation.ipopt import IpoptSearch

    return IpoptSearch(problem, limit, options.solver_options, options.log)
