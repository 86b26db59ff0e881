"""From a market with free parameters to a checked estimate.

A search ends where no nearby values fit better. Its estimate is accepted only if the fitted market, read and
solved afresh, passes the check, and if the checked rents leave the squares that the search claims. Then come
the doubts: bounds that decide a value, incomes that limit the fit, and parameters that are not identified.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.progress import progress_bar
from rbsm_opt.rental import search
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.equilibrium import InapplicableError, qualities_behind
from rbsm_opt.rental.prediction import Combinations, Dwellings, Prediction, Source
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.rental.schema import CURVE, Arguments, Array
from rbsm_opt.rental.search import TOLERANCE, EstimationProblem, Method
from rbsm_opt.rental.statistics import LikelihoodRatio, Regression, regression
from rbsm_opt.words import amount, listing, names

Rebuild = Callable[[pd.DataFrame, pd.DataFrame | None, dict[str, Any]], Any]  # categories, shares, settings

_FLAT = 1e-4  # a joint change that moves rents this little, relative to its parts, is not identified
_SAMPLE = 10_000  # listings, which are plenty to tell codes from quantities
_TOO_MANY = (
    "There are {:,} parameters for {:,} rents. So many can explain any (Theorem 6.1), so the fit is no test "
    "of the model. Set some to a number, or use more categories."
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
    """

    run: Run
    residual: float
    warnings: tuple[str, ...]
    equilibrium: RentalResult
    _table: pd.DataFrame
    _data: RentalData  # as it was before the fit
    _seed: int

    @property
    def market(self) -> Any:
        """The fitted `RentalMarket`, with categories in place of any listings."""
        return self.equilibrium.market

    @property
    def table(self) -> pd.DataFrame:
        """By parameter: `estimate`, a bootstrap's 95% `low` and `high`, `at_bound` and `identified`."""
        return self._table.copy()

    @property
    def parameters(self) -> pd.Series:
        """The estimates by parameter, such as 'size.coefficient', 'borough.Queens' and 'lowest_rent'."""
        return self.table["estimate"]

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
        shown = self._table.drop(columns=["at_bound", "identified"])
        return Overview(
            f"Fitted with eta {self.eta:.4f}",
            f"{run.formulation}, {run.solver}, {run.iterations:,} iterations, {run.seconds:.2g} s",
            f"The linear benchmark has eta {self.regression.eta:.4f}, "
            f"and the log-linear {self.log_regression.eta:.4f}.",
            [*notes, str(self._test)] if self._test else notes,
            shown.to_string(max_rows=40, index_names=False, na_rep="-", float_format="{:,.6g}".format),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        found = self.equilibrium
        fit = self.market.categories[["count", "mean", "sd"]].assign(
            rent=found.rents, linear_rent=self.regression.rents, squares=found.discrepancy.by_category
        )
        fit = fit.join(self._test.by_category) if self._test else fit
        return {
            "parameters": self.table.reset_index(),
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
    if data.categories.markups.any():
        return "estimation assumes one lowest rent. Remove the column markup"
    if data.households != data.categories.counts.sum():
        return "estimation assumes a household for each listing. Remove the setting households"
    return None


def require_observations(data: RentalData) -> None:
    if cause := obstacle(data):
        raise InputError(f"This market cannot be fitted: {cause}.")
    for name, section in data.settings.attributes.items():
        if name not in data.categories.labels and not section.model_fields_set & {"coefficient", *CURVE}:
            _require_slope(data, name)


def _require_slope(data: RentalData, name: str) -> None:
    """Numbers that recur may be codes, so they get a slope unasked only if rents do not contradict it.

    This is the F test for lack of fit. Log rent is regressed on the other attributes: alone, with a slope,
    and with an effect for each number. The slope is refused if it explains under 80% of what the effects do,
    and they remove a quarter of the variance that it leaves, beyond chance.
    """
    others, categories = [term for term in data.terms if term.attribute != name], data.categories
    if data.listings:
        step = -(-data.households // _SAMPLE)
        sample, rents = data.listings.kept.iloc[::step], data.listings.rents[::step]
        x, counts, scatter = sample[name].to_numpy(), np.ones(len(sample)), 0.0
        columns = list(map(Dwellings(data, sample).column, others))
    else:
        x, counts, (rents, squares) = (
            categories.table[name].to_numpy(),
            categories.counts,
            categories.observed(),
        )
        columns, scatter = [term.column for term in others], (squares / rents**2).sum()
    if not 3 <= len(codes := np.unique(x)) <= counts.sum() / 3:
        return
    table = pd.DataFrame(np.column_stack([np.log(rents), x, *columns]))

    def unexplained(groups: Array, first: int) -> tuple[float, float]:
        """With an effect for each group and the columns from `first` on: the squares and their freedom."""
        sizes = pd.Series(counts).groupby(groups).transform("sum")
        means = table.mul(counts, axis=0).groupby(groups).transform("sum").div(sizes, axis=0)
        centred = (table - means).to_numpy() * np.sqrt(counts)[:, None]
        slopes, _, rank, _ = np.linalg.lstsq(centred[:, first:], centred[:, 0], 1e-10)
        squares = ((centred[:, 0] - centred[:, first:] @ slopes) ** 2).sum()
        return scatter + squares, counts.sum() - len(np.unique(groups)) - rank

    (alone, _), (sloped, more) = unexplained(0 * x, 2), unexplained(0 * x, 1)
    free, fewer = unexplained(x, 2)
    if not 0 < fewer < more or alone - sloped >= 0.8 * (alone - free) or free / fewer >= 0.75 * sloped / more:
        return
    if fdtrc(more - fewer, fewer, (sloped - free) / (more - fewer) / (free / fewer + 1e-12)) < 0.01:
        shown = listing([f"{code:.15g}" for code in codes], 3)
        remedy = 'If these are codes, give it effects = "free", and otherwise coefficient = "free".'
        raise InputError(f"Rents depend on '{name}' ({shown}), but not along a slope. {remedy}")


def default_method(data: RentalData) -> str:
    return "gauss-newton" if data.unsplit else "ipopt"


def fit(data: RentalData, options: Arguments, rebuild: Rebuild) -> Estimate:
    """`rebuild` makes the fitted market, with the other tables of the one that is fitted."""
    started, name = perf_counter(), default_method(data) if options.method == "auto" else options.method
    if name == "ipopt" and data.unsplit:
        raise InputError(
            "The method 'ipopt' fits the categories' mean rents, but with split = false every listing is "
            "fitted. Leave out the method, or use 'gauss-newton' or 'grid'."
        )
    unused = [] if name == "ipopt" else ["log", "solver_options"]
    unused += ["bootstrap", "max_iterations", "starts"] if name == "ex-post" else []
    for option in (option for option in unused if option in options):
        raise InputError(f"The method '{name}' has no option '{option}'. Leave it out.")
    found = _ex_post(data, options, rebuild) if name == "ex-post" else _searched(data, name, options, rebuild)
    warnings = found.warnings
    if not found.equilibrium.discrepancy.within:
        warnings += ("No category's rents vary, so eta and the likelihood ratio are not defined.",)
    return replace(found, run=replace(found.run, seconds=perf_counter() - started), warnings=warnings)


def _solved(fitted: Any) -> RentalResult:
    try:
        return fitted.solve("lemma")
    except InapplicableError as error:
        remedy = "Remove the setting outside to fit this market."
        raise InputError(f"At the estimate {error.cause}. {remedy}") from None


def _ex_post(data: RentalData, options: Arguments, rebuild: Rebuild) -> Estimate:
    """Theorem 6.1: with a quality of its own for each category, any mean rents are an equilibrium."""
    if needed := [name for name in data.unknown if name.startswith(("utility.", "income."))]:
        raise InputError(f"The method 'ex-post' fits only qualities. Give a value for {listing(needed)}.")
    means = data.categories.observed()[0]
    categories = data.categories.table.assign(quality=qualities_behind(data, data.stated, means))
    if not np.isfinite(categories["quality"]).all():
        cause = "The households cannot all pay the mean rents, which Theorem 6.1 assumes"
        raise InfeasibleError(f"{cause}. Raise the incomes.")
    own = {"attributes": {"quality": {"coefficient": 1.0}}, "lowest_rent": float(means.min())}
    result = _solved(rebuild(categories, None, data.summarised_settings(data.stated) | own))
    estimates = categories["quality"].drop(categories["mean"].idxmin()).add_prefix("quality.")
    estimates["lowest_rent"] = means.min()
    table = estimates.rename_axis("parameter").to_frame("estimate").assign(at_bound=False, identified=True)
    run, warning = Run("ex-post", "NumPy", len(table) - 1, 0.0), _TOO_MANY.format(len(table), len(table))
    return Estimate(run, result.residual, (warning,), result, table, data, options.seed)


def _method(problem: EstimationProblem, name: str, options: Arguments) -> tuple[Method, Run]:
    """The search, and what a result says of it."""
    if name == "ipopt":
        from rbsm_opt.rental.ipopt import IpoptSearch  # late, as Pyomo is slow to load

        method = IpoptSearch(problem, options)
        return method, method.run
    descend, solver = (search.grid, "NumPy") if name == "grid" else (search.gauss_newton, "SciPy")
    run = Run(name, solver, 0, 0.0, variables=len(problem.names))
    return partial(descend, limit=options.max_iterations), run


def _searched(data: RentalData, name: str, options: Arguments, rebuild: Rebuild) -> Estimate:
    problem = search.estimation_problem(data)
    for_starts, for_resamples = np.random.default_rng(options.seed).spawn(2)
    starts = search.starting_points(problem, options.starts, for_starts)
    method, run = _method(problem, name, options)
    found, gain = search.multistart(problem, method, starts)
    point, identified = found.point, _identified(problem, found.point)
    warnings = _doubts(problem, point, identified)
    settings = data.summarised_settings(problem.values(point))
    result = _solved(rebuild(data.categories.table, data.categories.shares, settings))
    _require_squares(data, result, found.loss * problem.variation)

    table = pd.DataFrame({"estimate": point}, pd.Index(problem.names, name="parameter"))
    if draws := options.bootstrap:
        points = _bootstrap(problem, method, point, draws, for_resamples)
        enough = len(points) >= 0.95 * draws  # those that fail may well be the extreme ones
        table[["low", "high"]] = np.quantile(points, [0.025, 0.975], axis=0).T if enough else np.nan
        if failures := draws - len(points):
            outcome = "and are left out" if enough else "so there are no intervals"
            warnings.append(f"{failures:,} of {draws:,} resamples did not converge, {outcome}.")
    table.loc[~identified] = np.nan
    table = table.assign(at_bound=problem.at_bounds(point).max(axis=0), identified=identified)
    run = replace(run, iterations=found.iterations, history=found.history)
    return Estimate(run, max(gain, result.residual), tuple(warnings), result, table, data, options.seed)


def _bootstrap(
    problem: EstimationProblem, method: Method, estimate: Array, draws: int, random: np.random.Generator
) -> list[Array]:
    """The estimates from those resamples on which the search converges."""
    points = []
    with progress_bar("Bootstrapping", draws, "resamples") as bar:
        for _ in range(draws):
            found, gain = search.converge(problem.resampled(random), method, estimate)
            if gain <= TOLERANCE:
                points.append(found.point)
            bar.update()
    return points


def _require_squares(data: RentalData, result: RentalResult, claimed: float) -> None:
    """What the search minimised must be the squares that the checked rents leave."""
    squares = result.discrepancy.theoretical
    if listings := data.unsplit:
        squares = float((search.misfit(result._best_guesses(listings.kept), listings.rents) ** 2).sum())
    typical = data.typical_rent * np.sqrt(data.households)
    gap = abs(np.sqrt(squares) - np.sqrt(claimed)) / (np.sqrt(squares) + typical)
    if not gap <= TOLERANCE:
        cause = f"The search claims squares of {claimed:.6g}, but the checked rents leave {squares:.6g}"
        remedy = "Bound the parameters, or try another method."
        raise ConvergenceError(f"{cause}. {remedy}", residuals={"squares": gap})


def _identified(problem: EstimationProblem, point: Array) -> Array:
    """Whether a change in each parameter moves rents in a way that the others cannot undo."""
    slopes = problem.sensitivities(point)
    lengths = np.linalg.norm(slopes, axis=0)
    slopes = slopes / np.where(lengths > 1e-7, lengths, np.inf)
    strengths, directions = np.linalg.eigh(slopes.T @ slopes)
    return np.linalg.norm(directions[:, strengths < _FLAT**2], axis=1) <= 0.01


def _doubts(problem: EstimationProblem, point: Array, identified: Array) -> list[str]:
    """The warnings. Tastes that were bent to fit incomes which cannot pay the listed rents are refused."""
    data, warnings = problem.data, []
    for side, j in np.argwhere(problem.at_bounds(point)):
        bound = f"{'upper' if side else 'lower'} bound, {problem.bounds[side, j]:g}"
        warnings.append(f"{problem.names[j]} sits on its {bound}, so the bound decides its value.")
    if problem.slack(point, problem.rents(point)[0]).min() < 1e-4 * data.typical_rent:
        if (slack := problem.slack(point, problem.means)).min() < 0:
            category = ranking(problem.means)[slack.argmin()]
            raise InputError(
                f"'{data.categories.index[category]}' lets for {amount(problem.means[category])}, which is "
                f"{amount(-slack.min())} more than households of its rank can pay. Give incomes in the money "
                "and period of the rents, or raise the lowest under [income]."
            )
        warnings.append("At the estimate some household spends all it can on rent, which bounds the fit.")
    if not identified.all():
        remedy = "Set some of them to a number in the model, so that they are not estimated."
        if len(alike := Combinations(data, problem.values(point)).confounded()) > 1:
            remedy = (
                f"The effects of {names(alike)} cannot be told apart, as when each neighbourhood lies in one "
                f"borough. Remove '{alike[0]}' from the attributes."
            )
        blank = listing([problem.names[j] for j in np.flatnonzero(~identified)], 12)
        warnings.append(f"Not identified, and left blank: {blank}. Other values fit as well. {remedy}")
    if len(point) >= len(problem.weights):
        warnings.append(_TOO_MANY.format(len(point), len(problem.weights)))
    return warnings
