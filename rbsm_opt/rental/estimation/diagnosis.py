"""The check of an estimate, apart from either method's stopping rule, and the doubts that remain."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear
from scipy.special import fdtrc

from rbsm_opt import words
from rbsm_opt.errors import InputError
from rbsm_opt.rental.combinations import Combinations
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.estimation.problem import EstimationProblem
from rbsm_opt.rental.hedonic import Dwellings
from rbsm_opt.rental.parameters import Array, named

TOLERANCE = 1e-6  # of the gain that nearby values offer
_FLAT = 1e-4  # a joint change that moves rents this little, relative to its parts, is not identified
_SAMPLE = 10_000  # listings, which are plenty to tell codes from quantities


def best_nearby(problem: EstimationProblem, point: Array) -> tuple[Array, float]:
    """The best point within 1% along a parameter or the Gauss-Newton step, and the gain that it offers.

    The gain is the loss saved, as a share of the variation in rents or, if that is less, of 100 times the
    loss that remains. So one huge rent cannot make the misfit of all others look small.
    """
    sizes, slopes = problem.sizes(point), problem.sensitivities(point)
    errors = -problem.feasible_errors(point)[0]
    room = (problem.bounds - point) / sizes
    newton = lsq_linear(slopes, errors, tuple(room), method="bvls").x
    directions = np.vstack([np.eye(len(point)), -np.eye(len(point)), newton / (np.abs(newton).max() or 1.0)])
    steps = np.concatenate([length * directions for length in 0.01 * 0.25 ** np.arange(8)])
    nearby, loss = problem.best(problem.inside(point + steps * sizes))
    here, close = float(problem.loss(point)[0]), (0.01 * problem.money) ** 2 * problem.weights.sum()
    return nearby, max(0.0, here - loss) / min(1.0, 100 * (here + close))


def unidentified(problem: EstimationProblem, point: Array) -> Array:
    """Whether a change in each parameter can be undone by the others, so that rents stay as they are."""
    slopes = problem.sensitivities(point)
    lengths = np.linalg.norm(slopes, axis=0)
    slopes = slopes / np.where(lengths > 1e-7, lengths, np.inf)
    strengths, directions = np.linalg.eigh(slopes.T @ slopes)
    return np.asarray(np.linalg.norm(directions[:, strengths < _FLAT**2], axis=1) > 0.01)


def refuse_codes(data: RentalData, name: str) -> None:
    """Numbers that recur may be codes, so they get a slope unasked only if rents do not contradict it.

    This is the F test for lack of fit. Log rent is regressed on the other attributes: alone, with a slope,
    and with an effect for each number. The slope is refused if it explains under 80% of what the effects do,
    and they remove a quarter of the variance that it leaves, beyond chance.
    """
    categories, scatter = data.categories, 0.0
    if categories.has_labels(name):
        return
    others = [term for term in data.terms if term.attribute != name]
    if data.listings:
        step = -(-data.households // _SAMPLE)
        listed = {key: column[::step] for key, column in data.listings.kept().items()}
        x, rents, counts = listed[name], listed[data.listings.rent], np.ones(len(listed[name]))
        columns = list(map(Dwellings(data, listed).column, others))
    else:
        x, counts, (rents, squares) = categories.attributes[name], categories.counts, categories.observed()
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
        raise InputError(
            f"Rents depend on '{name}' ({named([f'{code:.15g}' for code in codes], 3)}), but not along a "
            'slope. If these are codes, give it effects = "free". If they are quantities, give it '
            'coefficient = "free".'
        )


def require_incomes(problem: EstimationProblem, point: Array) -> None:
    """Tastes that were bent to keep rents within incomes which cannot pay the listed ones mean nothing."""
    slack = problem.slack(point, problem.means)
    if _income_binds(problem, point) and slack.min() < 0:
        category = ranking(problem.means)[slack.argmin()]
        raise InputError(
            f"'{problem.data.categories.index[category]}' lets for {words.amount(problem.means[category])}, "
            f"which is {words.amount(-slack.min())} more than households of its rank can pay. Give incomes "
            "in the money and period of the rents, or raise the lowest under [income]."
        )


def _income_binds(problem: EstimationProblem, point: Array) -> bool:
    return bool(problem.slack(point, problem.rents(point)[0]).min() < 1e-4 * problem.money)


def too_many(parameters: int, observations: int) -> str:
    return (
        f"There are {parameters:,} parameters for {observations:,} rents. So many can explain any "
        "(Theorem 6.1), so the fit is no test of the model. Set some to a number, or use more categories."
    )


def warnings(problem: EstimationProblem, point: Array) -> list[str]:
    found = []
    for side, bounds, reached in zip(
        ("lower", "upper"), problem.bounds, problem.at_bounds(point), strict=True
    ):
        found += [
            f"{problem.names[j]} sits on its {side} bound, {bounds[j]:g}, so the bound decides its value."
            for j in np.flatnonzero(reached)
        ]
    if _income_binds(problem, point):
        found.append("At the estimate some household spends all that it can on rent, which bounds the fit.")
    if names := [problem.names[j] for j in np.flatnonzero(unidentified(problem, point))]:
        remedy = "Set some of them to a number in the model, so that they are not estimated."
        if len(alike := Combinations(problem.data, problem.values(point)).confounded()) > 1:
            remedy = (
                f"The effects of {words.names(alike)} cannot be told apart, as when each neighbourhood lies "
                f"in one borough. Remove '{alike[0]}' from the attributes."
            )
        found.append(
            f"Not identified, and left blank: {named(names, 12)}. Other values fit as well. {remedy}"
        )
    if len(point) >= len(problem.weights):
        found.append(too_many(len(point), len(problem.weights)))
    return found
