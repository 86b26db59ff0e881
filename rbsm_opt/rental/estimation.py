"""From a market with free parameters to a checked estimate.

A search ends where no nearby values fit better. Its estimate is accepted only if the fitted market, read and
solved afresh, passes the check, and if the checked rents leave the squares that the search claims. Then come
the doubts: bounds that decide a value, incomes that limit the fit, and parameters that are not identified.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.rental import search
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.equilibrium import InapplicableError, qualities_behind
from rbsm_opt.rental.prediction import Prediction, Source, blind_spots
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.rental.schema import CURVE, Arguments, Array
from rbsm_opt.rental.search import TOLERANCE, EstimationProblem, Method
from rbsm_opt.rental.statistics import LikelihoodRatio, Regression, least_squares, regression
from rbsm_opt.rental.uncertainty import ERRORS, assessed
from rbsm_opt.solvers import IPOPT_NAME
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import amount, listing, names

Rebuild = Callable[..., Any]  # the fitted market, from its categories and settings, and tables by name

_SOLVERS = {"ipopt": IPOPT_NAME, "gauss-newton": "SciPy", "grid": "NumPy"}
_SAMPLE = 10_000  # listings, which are plenty to tell codes from quantities
_TOO_MANY = (
    "There are {:,} parameters for {:,} rents. So many can explain any (Theorem 6.1), so the fit is no test "
    "of the model, and has no errors. Set some to a number, or use more categories."
)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """The parameters that fit a market's listings best, and how well they do. Made by `RentalMarket.fit`.

    Attributes
    ----------
    run : Run
        The method, its iterations and its time.
    residual : float
        The larger of the equilibrium's residual and of the gain that nearby values still offer.
    warnings : tuple of str
        Of parameters that sit on a bound, or are not identified and so left blank.
    equilibrium : RentalResult
        The fitted market, solved and checked.
    table : pandas.DataFrame
        By parameter: the `estimate`, its `std_error`, the 95% interval from `low` to `high`, and a `status`.
        Only one that is "estimated" has an error. The others are "at bound", "not identified", or "weakly
        identified", which needs a bootstrap. `at_bound` and `identified` are flags. The errors allow for
        sampling, and for misfit that a category's listings share. They take the model's form and its fixed
        parameters as true. There are none without more rents than parameters, as for "ex-post".
    covariance : pandas.DataFrame
        Of the estimates that have an error, by parameter both down and across.
    draws : pandas.DataFrame
        By draw of the bootstrap, with a column for each parameter. It has no rows without a bootstrap.
    """

    run: Run
    residual: float
    warnings: tuple[str, ...]
    equilibrium: RentalResult
    table: pd.DataFrame
    covariance: pd.DataFrame
    draws: pd.DataFrame
    _data: RentalData  # as it was before the fit
    _seed: int

    @property
    def market(self) -> Any:
        """The fitted `RentalMarket`, with categories in place of any listings."""
        return self.equilibrium.market

    @property
    def parameters(self) -> pd.Series:
        """The estimates by parameter, such as 'size.coefficient', 'borough.Queens' and 'lowest_rent'."""
        return self.table["estimate"].copy()

    @property
    def eta(self) -> float:
        """The listings' squared errors around the rents, over those around their own means (eq. 4.4).

        A perfect fit has 1.
        """
        return self.equilibrium.eta

    @cached_property
    def regression(self) -> Regression:
        """The linear benchmark, on the same observations and attributes."""
        return regression(self._data, log=False)

    @cached_property
    def log_regression(self) -> Regression:
        """The log-linear benchmark, likewise."""
        return regression(self._data, log=True)

    def predict(self, listings: Source) -> Prediction:
        """The rents of other listings in the fitted market. See `RentalMarket.predict`.

        Parameters
        ----------
        listings
            A DataFrame or a file, with a row for each dwelling and a column for each attribute.

        Returns
        -------
        Prediction
        """
        return self.equilibrium.predict(listings)

    @cached_property
    def _test(self) -> LikelihoodRatio | None:
        found = self.equilibrium
        return found.likelihood_ratio(seed=self._seed) if found.discrepancy.within else None

    def overview(self) -> Overview:
        run, data, explained = self.run, self._data, self.equilibrium.discrepancy.determination
        size = f"{data.households:,} listings in {len(data.categories.index):,} categories"
        notes = [f"{size}, which explain {explained:.1%} of the variation in rents.", *data.account()]
        if data.unsplit:
            notes += ["Each listing's own rent is fitted. Eta sees only categories, so cross-validate too."]
        shown = self.table[["estimate", *ERRORS]]
        return Overview(
            f"Fitted with eta {self.eta:.4f}",
            f"{run.formulation}, {run.solver}, {run.iterations:,} iterations, {run.seconds:.2g} s",
            f"The linear benchmark has eta {self.regression.eta:.4f}, "
            f"and the log-linear {self.log_regression.eta:.4f}.",
            [*notes, str(self._test)] if self._test else notes,
            shown.to_string(max_rows=40, index_names=False, na_rep="-", float_format="{:,.5g}".format),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        found = self.equilibrium
        fit = self.market.categories[["count", "mean", "sd"]].assign(rent=found.rents)
        fit = fit.assign(linear_rent=self.regression.rents, squares=found.discrepancy.by_category)
        numbers = [f"{n + 1}" for n in range(len(self.covariance))]
        fit = fit.join(self._test.by_category) if self._test else fit
        return {
            "parameters": self.table.reset_index(),
            "covariance": self.covariance.set_axis(numbers, axis=1).reset_index(),
            **({"draws": _long(self.draws)} if len(self.draws) else {}),
            **found.tables(),
            "fit": fit.assign(log_linear_rent=self.log_regression.rents).reset_index(),
            **(self._data.listings.tables() if self._data.listings else {}),
        }

    def files(self) -> dict[str, Any]:
        return super().files() | {f"model/{name}": content for name, content in self.market.files().items()}

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "kind": "rental",
            **self.equilibrium.discrepancy.summary(),
            "parameters": self.parameters.to_dict(),
            "linear": self.regression.summary(),
            "log_linear": self.log_regression.summary(),
            "likelihood_ratio": self._test.summary() if self._test else None,
            "left_out": len(self._data.listings.reasons) if self._data.listings else 0,
            "seed": self._seed,
        }

    def distance(self, other: Estimate) -> float:
        """The largest relative gap in the fitted rents. Parameters may differ if they are not identified.

        Parameters
        ----------
        other
            An estimate for the same categories.

        Returns
        -------
        float
        """
        return self.equilibrium.distance(other.equilibrium)


def obstacle(data: RentalData) -> str | None:
    """Why the market is not of the class that Definition 4.1 searches, if it is not."""
    if "mean" not in data.categories.table:
        return "it has no observed rents. Add the columns 'mean' and 'sd' to its categories"
    if data.has_tastes or data.costs is not None:
        return "estimation assumes common tastes and listed units. Remove the tables tastes and costs"
    if data.markups.any():
        return "estimation assumes one lowest rent. Remove the column markup"
    if data.households != data.categories.counts.sum():
        return "estimation assumes a household for each listing. Remove the setting households"
    return None


def require_observations(data: RentalData) -> None:
    if cause := obstacle(data):
        raise InputError(f"This market cannot be fitted: {cause}.")
    _require_slopes(data)


def _require_slopes(data: RentalData) -> None:
    """Numbers that recur may be codes, so they get a slope unasked only if rents do not contradict it.

    This is the F test for lack of fit, in a regression of log rent on the attributes. A slope is refused if
    an effect for each number would add a quarter to what it explains, and remove a quarter of the variance
    that is left, beyond chance. Codes that happen to rank rents in order pass.
    """
    rents, squares = data.categories.observed()
    x, counts, scatter = data.x, data.categories.counts, (squares / rents**2).sum()
    if data.listings:
        every = slice(None, None, -(-data.households // _SAMPLE))
        x, rents = data.design(data.listings.kept[every]), data.listings.rents[every]
        counts, scatter = np.ones(len(x)), 0.0
    level, slopes = least_squares(x, np.log(rents), counts)
    errors, freedom = np.log(rents) - level - x @ slopes, counts.sum() - x.shape[1] - 1
    for term, own, slope in zip(data.terms, x.T, slopes, strict=True):
        codes, groups = np.unique(own, return_inverse=True)
        declared = data.settings.attributes[term.attribute].model_fields_set & {"coefficient", *CURVE}
        if term.label or declared or not 3 <= len(codes) <= min(counts.sum() / 3, freedom):
            continue
        explained, effects = slope**2 * counts @ (own - np.average(own, weights=counts)) ** 2, len(codes) - 2
        added = (np.bincount(groups, counts * errors) ** 2 / np.bincount(groups, counts)).sum()
        before = (scatter + counts @ errors**2) / freedom
        after = max(before * freedom - added, 1e-12) / (freedom - effects)
        chance = fdtrc(effects, freedom - effects, added / effects / after)
        if added > explained / 4 and after < 0.75 * before and chance < 0.01:
            shown = listing([f"{code:.15g}" for code in codes], 3)
            remedy = 'If these are codes, give it effects = "free", and otherwise coefficient = "free".'
            raise InputError(f"Rents depend on '{term.attribute}' ({shown}), but not along a slope. {remedy}")


def default_method(data: RentalData) -> str:
    return "gauss-newton" if data.unsplit else "ipopt"


def fit(data: RentalData, options: Arguments, rebuild: Rebuild) -> Estimate:
    started, name = perf_counter(), default_method(data) if options.method == "auto" else options.method
    if name == "ipopt" and data.unsplit:
        cause = "The method 'ipopt' fits the categories' means, but with split = false each listing is fitted"
        raise InputError(f"{cause}. Leave out the method, or use 'gauss-newton' or 'grid'.")
    unused = [] if name == "ipopt" else ["log", "solver_options"]
    unused += ["bootstrap", "max_iterations", "starts"] if name == "ex-post" else []
    for option in (option for option in unused if option in options):
        raise InputError(f"The method '{name}' has no option '{option}'. Leave it out.")
    found = _ex_post(data, options, rebuild) if name == "ex-post" else _searched(data, name, options, rebuild)
    still = ("No category's rents vary, so eta and the likelihood ratio are not defined.",)
    warnings = found.warnings + (() if found.equilibrium.discrepancy.within else still)
    return replace(found, run=replace(found.run, seconds=perf_counter() - started), warnings=warnings)


def _solved(fitted: Any) -> RentalResult:
    try:
        return fitted.solve("lemma")
    except InapplicableError as error:
        raise InputError(f"At the estimate {error.cause}. Remove the setting outside to fit it.") from None


def _ex_post(data: RentalData, options: Arguments, rebuild: Rebuild) -> Estimate:
    """Theorem 6.1: with a quality of its own for each category, any mean rents are an equilibrium."""
    if needed := [name for name in data.unknown if name.startswith(("utility.", "income."))]:
        raise InputError(f"The method 'ex-post' fits only qualities. Give a value for {listing(needed)}.")
    means = data.categories.observed()[0]
    categories = data.categories.table.assign(quality=qualities_behind(data, data.stated, means))
    if not np.isfinite(categories["quality"]).all():
        raise InfeasibleError("Not all can pay the mean rents, as Theorem 6.1 assumes. Raise the incomes.")
    own = {"attributes": {"quality": {"coefficient": 1.0}}, "lowest_rent": float(means.min())}
    result = _solved(rebuild(categories, data.summarised_settings(data.stated) | own))
    estimates = categories["quality"].drop(categories["mean"].idxmin()).add_prefix("quality.")
    estimates["lowest_rent"] = means.min()
    table = estimates.rename_axis("parameter").to_frame("estimate").reindex(columns=["estimate", *ERRORS])
    table, none = table.assign(status="estimated", at_bound=False, identified=True), table.iloc[:0, :0]
    run, warning = Run("ex-post", "NumPy", len(table) - 1, 0.0), _TOO_MANY.format(len(table), len(table))
    return Estimate(run, result.residual, (warning,), result, table, none, none, data, options.seed)


def _methods(name: str, options: Arguments) -> tuple[Method, Method]:
    """What explores from each start, and what finishes. Gauss-Newton explores for IPOPT, being quicker."""
    limit = search.ITERATIONS if options.max_iterations is None else options.max_iterations
    explore = search.grid if name == "grid" else search.gauss_newton
    finish: Any = explore
    if name == "ipopt":
        from rbsm_opt.rental.ipopt import ipopt  # late, as Pyomo is slow to load

        finish = partial(ipopt, options=options)
    return partial(explore, limit=min(limit, search.FIRST_STEPS)), partial(finish, limit=limit)


def _searched(data: RentalData, name: str, options: Arguments, rebuild: Rebuild) -> Estimate:
    problem, (explore, finish) = EstimationProblem(data), _methods(name, options)
    for_starts, *for_draws = np.random.default_rng(options.seed).spawn(1 + (options.bootstrap or 0))
    starts = search.starting_points(problem, options.starts, for_starts)
    found = search.multistart(problem, explore, finish, starts)
    _require_incomes(problem, found.point)
    table, covariance, draws = assessed(problem, finish, found.point, for_draws)
    warnings, kept = list(_doubts(problem, found.point, table["status"])), None
    if failures := draws.isna().all(axis=1).sum():
        warnings.append(f"{failures:,} of {len(draws):,} draws did not converge. Errors need 95% of them.")
    if options.bootstrap and len(covariance) < len(table):
        warnings.append("What-ifs get no intervals while a parameter has no error. Set it to a number.")
    elif options.bootstrap:
        kept = vouched(_long(draws))

    settings = data.summarised_settings(problem.values(found.point))
    result = _solved(rebuild(data.categories.table, settings, shares=data.categories.shares, draws=kept))
    _require_squares(problem, result, found.history[-1] * problem.variation)
    run = Run(name, _SOLVERS[name], found.iterations, 0.0, variables=len(table), history=tuple(found.history))
    residual = max(found.gain, result.residual)
    return Estimate(run, residual, tuple(warnings), result, table, covariance, draws, data, options.seed)


def _long(draws: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"value": draws.stack()}).dropna().reset_index()


def _require_squares(problem: EstimationProblem, result: RentalResult, claimed: float) -> None:
    """What the search minimised must be the squares that the checked rents leave."""
    data, squares = problem.data, result.discrepancy.theoretical
    if data.unsplit:
        fitted = result._rents_at(result._data.design(data.unsplit.kept))
        squares = (search.misfit(fitted, problem.listed) ** 2).sum()
    gap = abs(squares**0.5 - claimed**0.5) / (squares**0.5 + data.typical_rent * data.households**0.5)
    if not gap <= TOLERANCE:
        cause = f"The search claims squares of {claimed:.6g}, but the checked rents leave {squares:.6g}"
        raise ConvergenceError(f"{cause}. Try bounds, or another method.", residuals={"squares": gap})


def _require_incomes(problem: EstimationProblem, point: Array) -> None:
    """Tastes that were bent to fit incomes which cannot pay the listed rents are refused."""
    if problem.is_limited(point) and (slack := problem.slack(point, problem.means)).min() < 0:
        name = problem.data.categories.index[ranking(problem.means)[slack.argmin()]]
        cause = f"'{name}' lets for {amount(-slack.min())} more than households of its rank can pay"
        raise InputError(f"{cause}. Give incomes in the money and period of the rents, or raise the lowest.")


def _doubts(problem: EstimationProblem, point: Array, status: pd.Series) -> Iterator[str]:
    for side, j in np.argwhere(problem.at_bounds(point)):
        bound = f"{'upper' if side else 'lower'} bound, {problem.bounds[side, j]:g}"
        yield f"{problem.names[j]} sits on its {bound}, so the bound decides its value."
    if problem.is_limited(point):
        yield "At the estimate some household spends all it can on rent, which bounds every parameter."
    if weak := listing(list(status.index[status == "weakly identified"]), 12):
        yield f"Weakly identified: {weak}. No formula gives a sound error, but a bootstrap does."
    if blank := list(status.index[status == "not identified"]):
        blind = np.flatnonzero(blind_spots(problem.data, problem.values(point))[1].any(axis=1))
        alike = pd.Series([problem.data.terms[j].attribute for j in blind]).value_counts().index[::-1]
        remedy = "Set some of them to a number in the model, so that they are not estimated."
        if len(alike) > 1:  # as when each neighbourhood lies in one borough
            remedy = f"The effects of {names(alike)} overlap. Remove '{alike[0]}' from the attributes."
        yield f"Not identified, and left blank: {listing(blank, 12)}. Other values fit as well. {remedy}"
    if len(point) >= len(problem.weights):
        yield _TOO_MANY.format(len(point), len(problem.weights))
