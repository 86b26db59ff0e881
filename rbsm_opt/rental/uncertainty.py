"""How far off the estimates may be: their covariance, and draws by refitting.

With J the slopes of the weighted errors e by the parameters, the covariance of least squares is the sandwich

    (J'J)^-1 J' diag(variance) J (J'J)^-1

A category's mean is off the model for two reasons. Its listings are a sample, with the variance sd^2 / count.
They also share whatever the attributes leave out, such as a station's good name, so they are not independent
evidence: sampling alone would make Tokyo's errors look several times too small. That misfit is taken to be
the same share of every rent, and its variance is what the squares hold beyond sampling (the moment estimator
of random effects). The squares are first widened as by Student's t, since categories are few.

Where each listing is fitted, it is its own observation, with the variance e^2 + leverage s^2. The second term
restores what the fit absorbed, so that a label with a single listing does not look certain.

The bootstrap adds normal errors of these variances to the observations, and fits again. So its draws keep to
the bounds, and follow a curved valley of the loss. The sandwich cannot, so in such a valley it is withheld.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.progress import progress_bar
from rbsm_opt.rental.schema import Array
from rbsm_opt.rental.search import TOLERANCE, EstimationProblem, Method, converge, gauss_newton

ERRORS = ["std_error", "low", "high"]
_NORMAL = 1.959964  # standard errors either side, for a 95% interval
_FLAT, _ROUNDING = 1e-4, 1e-7  # how little a joint change moves rents, relative to its parts


def assessed(
    problem: EstimationProblem, method: Method, point: Array, randoms: list[np.random.Generator]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """`Estimate.table`, `covariance` and `draws`, with a draw for each of `randoms`."""
    index, at_bound = pd.Index(problem.names, name="parameter"), problem.at_bounds(point).max(axis=0)
    identified, influence, variances = _linearised(problem, point)
    error = np.sqrt(np.diag(covariance := influence * variances @ influence.T))
    errors = np.array([error, point - _NORMAL * error, point + _NORMAL * error])
    weak = _is_curved(problem, point, influence, covariance)
    refit = partial(_refitted, problem, method, point, variances)
    if len(draws := over_draws(refit, randoms if np.isfinite(variances).all() else [], index)):
        covariance, errors, weak[:] = draws.cov().to_numpy(), spread(draws).to_numpy().T, False
        draws.loc[:, ~identified] = np.nan
    causes = [~identified, at_bound | problem.is_limited(point), weak]
    status = np.select(causes, ["not identified", "at bound", "weakly identified"], "estimated")
    known, estimates = (status == "estimated") & np.isfinite(errors[0]), np.where(identified, point, np.nan)
    columns = {"estimate": estimates, **dict(zip(ERRORS, np.where(known, errors, np.nan), strict=True))}
    table = pd.DataFrame(columns | {"status": status, "at_bound": at_bound, "identified": identified}, index)
    return table, pd.DataFrame(covariance[np.ix_(known, known)], index[known], index[known]), draws


@np.errstate(all="ignore")
def _is_curved(problem: EstimationProblem, point: Array, influence: Array, covariance: Array) -> Array:
    """Whether the linear formula misplaces an end of a parameter's own interval by half of its distance."""
    reach, order = _NORMAL * np.sqrt(np.diag(covariance)), problem.ranking(point)
    steps = np.nan_to_num(_NORMAL**2 * covariance / reach[:, None])  # the others follow as best they can
    errors = problem.errors(np.vstack([point + steps, point - steps, point]), order)
    ratios = ((errors[:-1] - errors[-1]).reshape(2, *influence.shape) * influence).sum(2) / [reach, -reach]
    return (reach > 1e-6 * problem.sizes(point)) & ~(abs(ratios - 1) < 0.5).all(axis=0)


def _linearised(problem: EstimationProblem, point: Array) -> tuple[Array, Array, Array]:
    """Which parameters are identified, (J'J)^-1 J', and the variance of each weighted error.

    A parameter is identified if a change in it moves rents in a way that the others cannot undo. One on a
    bound counts as free here, so that the others do not gain precision from the bound.
    """
    slopes = problem.slopes(point, sizes := problem.sizes(point))
    lengths = np.linalg.norm(slopes, axis=0)
    lengths[lengths <= _ROUNDING] = np.inf
    effects, strengths, directions = np.linalg.svd(slopes / lengths, full_matrices=False)
    identified, seen = (directions[strengths >= _FLAT] ** 2).sum(axis=0) >= 1 - 1e-4, strengths > _ROUNDING
    influence = (sizes / lengths)[:, None] * (directions[seen].T / strengths[seen]) @ effects[:, seen].T
    variances = _variances(problem, problem.errors(point)[0], 1 - (effects[:, seen] ** 2).sum(axis=1))
    return identified, influence, variances


def _variances(problem: EstimationProblem, errors: Array, freedom: Array) -> Array:
    """`freedom` is 1 less each observation's leverage. Without any, the errors show nothing."""
    if freedom.sum() < 0.5:
        return np.full(len(errors), np.nan)
    if problem.data.unsplit:
        return errors**2 + (1 - freedom) * (errors @ errors) / freedom.sum()
    table = problem.data.categories.table
    sampling = problem.weights * (table["sd"] ** 2 / table["count"]).to_numpy()
    misfit = problem.weights * problem.means**2
    widening = stdtrit((freedom @ misfit) ** 2 / (freedom @ misfit**2), 0.975) / _NORMAL  # Satterthwaite
    return sampling + misfit * max(0, widening**2 * errors @ errors - freedom @ sampling) / (freedom @ misfit)


def _refitted(problem: EstimationProblem, method: Method, point: Array, variances: Array, random: Any) -> Any:
    """The estimates from other observations. `method` takes over where Gauss-Newton stalls."""
    other = copy(problem)
    other.noise = random.normal(0, np.sqrt(variances))
    searches = (converge(other, each, point) for each in (gauss_newton, method))
    return next((found.point for found in searches if found.gain <= TOLERANCE), np.nan)


def over_draws(work: Callable[[Any], Array], draws: Sequence[Any], columns: Any) -> pd.DataFrame:
    """A row for each draw, which is blank where the draw has no answer."""
    table = np.full((len(draws), len(columns)), np.nan)
    with progress_bar("Drawing", len(draws), "draws") as bar:
        for row, draw in enumerate(draws):
            with suppress(ConvergenceError, InfeasibleError):
                table[row] = work(draw)
            bar.update()
    return pd.DataFrame(table, pd.RangeIndex(1, len(draws) + 1, name="draw"), columns)


def spread(draws: pd.DataFrame) -> pd.DataFrame:
    """The `ERRORS` of each column. They are blank if over 5% of draws fail, as those may be the extremes.

    A new draw falls below the k-th of n with the chance k / (n + 1), so that is the quantile that it marks.
    """
    ends = np.array([0.025, 0.975]) * (1 + 2 / (len(draws) - 1)) - 1 / (len(draws) - 1)
    table = pd.concat([draws.std(), draws.quantile(ends.clip(0, 1)).T], axis=1).set_axis(ERRORS, axis=1)
    return table.where(draws.count() >= 0.95 * len(draws), axis=0)
