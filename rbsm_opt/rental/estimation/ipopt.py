"""Estimation by IPOPT, through changes in the ranking of categories.

Rents are smooth in the parameters while the ranking stays, and have a kink where two categories swap.
So the search first lets categories cross, ranks them afresh and solves again. If it ends near a kink,
it then solves with the ranking held, and tries the other side of each tie that results.
"""

from __future__ import annotations

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.rental.estimation.model import RankedModel
from rbsm_opt.rental.estimation.problem import OUT_OF_ITERATIONS, EstimationProblem, LocalFit
from rbsm_opt.rental.parameters import Array
from rbsm_opt.solvers import IPOPT_NAME
from rbsm_opt.solvers.ipopt import Nlp

_OPTIONS = {"tol": 1e-10, "max_iter": 500, "mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6}
_STEPS = 0.5 ** np.arange(20)[:, None]  # towards the solution for one ranking, judged by the true loss
_TIED = 1e-6  # a gap in quality, in the utility of a typical rent


class IpoptSearch:
    solver = IPOPT_NAME

    def __init__(
        self,
        problem: EstimationProblem,
        max_iterations: int | None,
        options: Mapping[str, Any] | None,
        log: bool,
    ) -> None:
        started = perf_counter()
        self._ranked = RankedModel(problem)
        model = self._ranked.model
        self._nlp = Nlp(model, parameters=model.component_objects(pyo.Param))
        limit = {} if max_iterations is None else {"max_iter": max_iterations}
        self._options, self._log = {**_OPTIONS, **limit, **(options or {})}, log
        self._rounds = 100 if max_iterations is None else min(100, max_iterations)
        self.variables, self.constraints = self._nlp.variables, self._nlp.constraints
        self.build_seconds = perf_counter() - started

    def explore(self, problem: EstimationProblem, start: Array) -> LocalFit:
        return self._descend(problem, start, min(self._rounds, 5), 1e-6, keep_order=False)

    def finish(self, problem: EstimationProblem, start: Array) -> LocalFit:
        loose = self._descend(problem, start, self._rounds, 1e-10, keep_order=False)
        if loose.status == "optimal":
            return loose
        held = self._descend(problem, loose.point, self._rounds, 1e-10, keep_order=True)
        return LocalFit(
            held.point, loose.iterations + held.iterations, held.status, loose.history + held.history
        )

    def _descend(
        self, problem: EstimationProblem, point: Array, rounds: int, enough: float, keep_order: bool
    ) -> LocalFit:
        """Solve ranking after ranking, until a round lowers the loss by less than `enough`."""
        order, history = problem.ranking(point), [float(problem.loss(point)[0])]
        iterations, status, reach = 0, OUT_OF_ITERATIONS, 1.0
        for done in range(rounds):
            self._ranked.load(problem, point, order, keep_order=keep_order, reach=reach)
            solution = self._nlp.solve(options=self._options, log=self._log)
            iterations += solution.iterations
            target = problem.inside(self._ranked.point())
            point, loss = problem.best(np.vstack([point + _STEPS * (target - point), point]))
            history.append(loss)
            reach *= 4.0 if np.allclose(point, target, rtol=1e-9, atol=0) else 0.25
            settled = np.array_equal(problem.ranking(target), order)
            status = solution.status if settled or not solution.converged else "optimal for one ranking"
            if history[-2] - loss < enough and (done or not keep_order):
                break
            order = _across_ties(problem, point, order) if keep_order else problem.ranking(point)
        return LocalFit(point, iterations, status, tuple(history))


def _across_ties(problem: EstimationProblem, point: Array, order: Array) -> Array:
    """The ranking with each run of tied categories reversed."""
    gaps = -np.diff(problem.data.quality(problem.values(point))[order])
    runs = np.split(order, 1 + np.flatnonzero(gaps > _TIED * problem.utility_unit(point)))
    return np.concatenate([run[::-1] for run in runs])
