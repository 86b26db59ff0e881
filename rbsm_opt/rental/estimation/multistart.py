"""Either method from several starts, since each ranking of the categories can hold a minimum of its own."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.progress import progress_bar
from rbsm_opt.rental.estimation.diagnosis import TOLERANCE, best_nearby
from rbsm_opt.rental.estimation.problem import OUT_OF_ITERATIONS, EstimationProblem, FitMethod, LocalFit
from rbsm_opt.rental.parameters import Array

_FINALISTS = 2  # the starts that are followed to the end
_RESTARTS = 5


def multistart(problem: EstimationProblem, method: FitMethod, starts: list[Array]) -> tuple[LocalFit, float]:
    """The best search, which has passed the check, and the gain that nearby values still offer."""
    searches, finals = [], []
    with progress_bar("Fitting", len(starts) + min(len(starts), _FINALISTS), "searches") as bar:
        for start in starts:
            searches.append(method.explore(problem, start))
            bar.update()
        for promising in sorted(searches, key=lambda search: search.loss)[:_FINALISTS]:
            finals.append(converge(problem, method, promising.point))
            bar.update()
    iterations = sum(search.iterations for search in [*searches, *(final for final, _ in finals)])
    best, gain = min(finals, key=lambda final: final[0].loss)
    if not gain <= TOLERANCE:
        raise ConvergenceError(
            f"The search ended ({best.status}) where nearby values still fit better, by {gain:.1e} of the "
            "variation in rents. Allow more iterations, bound the parameters, or try the other method.",
            pd.Series(best.point, problem.names),
            {"gain": gain},
            iterations,
        )
    return replace(best, iterations=iterations), gain


def converge(problem: EstimationProblem, method: FitMethod, start: Array) -> tuple[LocalFit, float]:
    """Search to the end, and again from any better point nearby, which may lie just beyond a kink."""
    iterations = 0
    for _ in range(1 + _RESTARTS):
        found = method.finish(problem, start)
        iterations += found.iterations
        start, gain = best_nearby(problem, found.point)
        if gain <= TOLERANCE or found.status == OUT_OF_ITERATIONS:
            break
    return replace(found, iterations=iterations), gain
