"""Estimation by IPOPT, through changes in the ranking of categories.

At one ranking, with k = 0 the best, the problem is smooth:

    minimise   sum_k  weight_k (rent_k - mean_k)^2
    where      gap_k = h_k - h_(k+1) = g(I_k - rent_(k+1)) - g(I_k - rent_k)      (eq. 4.9)
               the last rent is the lowest rent, and everyone can pay

Everything that depends on the ranking is a mutable Param, so that the model is compiled only once. Money is
counted in typical rents, and each parameter in its own size.

Rents have a kink where two categories swap. So the search first lets the gaps turn negative, ranks the
categories afresh and solves again. If it ends near a kink, it then solves with the ranking held, and tries
the other side of each tie that results.
"""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.core import Run
from rbsm_opt.rental.equilibrium import boundaries
from rbsm_opt.rental.schema import Arguments, Array
from rbsm_opt.rental.search import MARGIN, OUT_OF_ITERATIONS, EstimationProblem, LocalFit
from rbsm_opt.solvers import IPOPT_NAME
from rbsm_opt.solvers.ipopt import Nlp

_OPTIONS = {"tol": 1e-10, "mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6}
_STEPS = 0.5 ** np.arange(20)[:, None]  # towards the solution for one ranking, judged by the true loss
_TIED = 1e-6  # a gap in quality, in the utility of a typical rent


class IpoptSearch:
    """A `Method`. The same model serves every start and every resample."""

    def __init__(self, problem: EstimationProblem, options: Arguments) -> None:
        started, self._model = perf_counter(), _ranked_model(problem)
        self._nlp = nlp = Nlp(self._model, parameters=self._model.component_objects(pyo.Param))
        limit = 500 if options.max_iterations is None else options.max_iterations
        self._options = {**_OPTIONS, "max_iter": limit, **(options.solver_options or {})}
        self._log, self._rounds = options.log, min(100, limit)
        self.run = Run("ipopt", IPOPT_NAME, 0, 0.0, perf_counter() - started, nlp.variables, nlp.constraints)

    def __call__(self, problem: EstimationProblem, start: Array, roughly: bool) -> LocalFit:
        if roughly:
            return self._descend(problem, start, min(self._rounds, 5), 1e-6, keep_order=False)
        loose = self._descend(problem, start, self._rounds, 1e-10, keep_order=False)
        if loose.status == "optimal":
            return loose
        held = self._descend(problem, loose.point, self._rounds, 1e-10, keep_order=True)
        iterations = loose.iterations + held.iterations
        return LocalFit(held.point, iterations, held.status, loose.history + held.history)

    def _descend(
        self, problem: EstimationProblem, point: Array, rounds: int, enough: float, keep_order: bool
    ) -> LocalFit:
        """Solve ranking after ranking, until a round lowers the loss by less than `enough`."""
        order, history = problem.ranking(point), [float(problem.loss(point)[0])]
        iterations, status, reach = 0, OUT_OF_ITERATIONS, 1.0
        for done in range(rounds):
            sizes = _load(self._model, problem, point, order, reach)
            self._model.gap.setlb(-1e-9 if keep_order else None)  # lasting ties must leave IPOPT an interior
            solution = self._nlp.solve(options=self._options, log=self._log)
            iterations += solution.iterations
            target = problem.inside(sizes * [estimate.value for estimate in self._model.estimate.values()])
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


def _of_income(problem: EstimationProblem) -> list[int]:
    return [j for j, name in enumerate(problem.names) if name.startswith("income.")]


def _ranked_model(problem: EstimationProblem) -> Any:
    terms, g, money = problem.data.terms, problem.data.consumption, problem.data.typical_rent
    of_income, m = _of_income(problem), pyo.ConcreteModel("rental estimation")
    m.ranks = pyo.RangeSet(0, len(problem.means) - 1)
    m.steps = pyo.RangeSet(0, len(problem.means) - 2)  # from a rank to the next
    m.free = pyo.RangeSet(0, len(problem.names) - 1)

    def given(*axes: Any) -> Any:
        return pyo.Param(*axes, mutable=True, initialize=1.0)

    m.size, m.unit = given(m.free), given()  # of each parameter, and of utility
    m.mean, m.weight, m.attribute = given(m.ranks), given(m.ranks), given(m.ranks, range(len(terms)))
    m.base, m.slope = given(m.ranks), given(m.ranks, of_income)  # of a category's lowest income
    m.drop = given(m.ranks)  # from that income to the next household's
    m.estimate, m.rent, m.gap = pyo.Var(m.free), pyo.Var(m.ranks), pyo.Var(m.steps)
    m.spare = pyo.Var(m.steps, (0, 1), bounds=(0, None))  # if the boundary household stays, or moves down
    values = problem.data.stated | {name: m.size[j] * m.estimate[j] for j, name in enumerate(problem.names)}
    shift = g.shift(values) / money

    @m.Expression(m.ranks)
    def income(m: Any, k: int) -> Any:  # exact for a uniform range, else to first order in its parameters
        return m.base[k] + sum(m.slope[k, j] * m.estimate[j] for j in of_income)

    if of_income:
        m.the_rich_live_best = pyo.Constraint(expr=m.income[0] >= m.income[m.ranks.last()])
    quality = [sum(term.quality(values, m.attribute[k, i]) for i, term in enumerate(terms)) for k in m.ranks]

    @m.Constraint(m.steps)
    def gap_in_quality(m: Any, k: int) -> Any:
        return m.gap[k] == (quality[k] - quality[k + 1]) / m.unit

    m.lowest = pyo.Constraint(expr=m.rent[m.ranks.last()] == values["lowest_rent"] / money)

    @m.Constraint(m.steps, (0, 1))
    def budget(m: Any, k: int, down: int) -> Any:
        return m.spare[k, down] == m.income[k] - m.rent[k + down] + shift

    @m.Constraint(m.steps)
    def indifference(m: Any, k: int) -> Any:
        stay, move = (g.utility(values, money * m.spare[k, down], pyo.log) for down in (0, 1))
        return m.gap[k] == (move - stay) / m.unit

    # Subsistence is the larger of 0 and -shift, which takes two rows if the shift is free.
    floors = [0.0, -shift] if "utility.shift" in problem.names else [max(0.0, -shift)]

    @m.Constraint(m.ranks, range(len(floors)))
    def affordable(m: Any, k: int, floor: int) -> Any:
        return m.income[k] - m.drop[k] - m.rent[k] - floors[floor] >= 1.001 * MARGIN  # despite rounding

    m.squares = pyo.Objective(expr=sum(m.weight[k] * (m.rent[k] - m.mean[k]) ** 2 for k in m.ranks))
    return m


def _load(m: Any, problem: EstimationProblem, point: Array, order: Array, reach: float) -> Array:
    """Start from a point, with the categories in this order. Returns the size of each parameter.

    The parameters of incomes, which enter to first order, may move by `reach` times their size.
    """
    data, money = problem.data, problem.data.typical_rent
    values, sizes, unit = problem.values(point), problem.sizes(point), problem.utility_unit(point)
    last, scaled, limits = boundaries(data, order), point / sizes, problem.bounds / sizes
    incomes, rents = data.income(values, last) / money, problem.rents(point)[0, order] / money
    spare = incomes[:-1] + data.consumption.shift(values) / money
    slopes = np.zeros((len(order), len(point)))
    for j in _of_income(problem):
        step = 1e-5 * np.diag(sizes)[j]
        up, down = (data.income(problem.values(point + sign * step), last) for sign in (1, -1))
        slopes[:, j] = np.nan_to_num(up - down) / 2e-5 / money
        limits[:, j] = np.clip(limits[:, j], scaled[j] - reach, scaled[j] + reach)

    m.unit.set_value(unit)
    _fill(m.size, sizes)
    _fill(m.estimate, scaled)
    _fill(m.rent, rents)
    _fill(m.mean, problem.means[order] / money)
    _fill(m.weight, problem.weights[order] * money**2)
    _fill(m.base, incomes - slopes @ scaled)
    _fill(m.slope, slopes)
    _fill(m.drop, incomes - data.income(values, np.minimum(last + 1, data.households)) / money)
    _fill(m.attribute, np.column_stack([term.column[order] for term in data.terms]))
    _fill(m.gap, -np.diff(data.quality(values)[order]) / unit)
    _fill(m.spare, np.maximum(np.column_stack([spare - rents[:-1], spare - rents[1:]]), MARGIN))
    for j, bounds in enumerate(limits.T.tolist()):
        m.estimate[j].bounds = bounds
    return sizes


def _fill(component: Any, array: Array) -> None:
    """A start may lie outside a variable's bounds, which Pyomo would otherwise log."""
    quietly = {"skip_validation": True} if component.ctype is pyo.Var else {}
    for index, member in component.items():
        member.set_value(float(array[index]), **quietly)
