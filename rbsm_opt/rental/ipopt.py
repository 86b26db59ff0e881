"""Estimation by IPOPT, through changes in the ranking of categories.

At one ranking, with k = 0 the best, the problem is smooth:

    minimise   sum_k  weight_k (rent_k - mean_k)^2
    where      gap_k = h_k - h_(k+1) = g(I_k - rent_(k+1)) - g(I_k - rent_k)      (eq. 4.9)
               the last rent is the lowest rent, and everyone can pay

Money is counted in typical rents, and each parameter's step in its own size.

Rents have a kink where two categories swap. So the search first lets the gaps turn negative, ranks the
categories afresh and solves again. If it ends near a kink, it then solves with the ranking held, and tries
the other side of each tie that results.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.rental.equilibrium import boundaries
from rbsm_opt.rental.schema import Arguments, Array
from rbsm_opt.rental.search import MARGIN, OUT_OF_ITERATIONS, EstimationProblem, LocalFit
from rbsm_opt.solvers.ipopt import solve_nlp

_OPTIONS = {"tol": 1e-10, "mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6}
_LENGTHS = np.append(0.5 ** np.arange(20), 0)[:, None]  # of a step, which is judged by the true loss


def ipopt(problem: EstimationProblem, point: Array, options: Arguments, limit: int) -> LocalFit:
    """Solve ranking after ranking, until a round no longer lowers the loss."""
    settings = {**_OPTIONS, "max_iter": limit, **(options.solver_options or {})}
    history, iterations, status = [float(problem.loss(point)[0])], 0, OUT_OF_ITERATIONS
    for held in False, True:
        order, reach = problem.ranking(point), 1.0
        for done in range(min(100, limit)):
            model = _ranked_model(problem, point, order, reach, held)
            solution = solve_nlp(model, options=settings, log=options.log)
            target = problem.inside(point + problem.sizes(point) * [x.value for x in model.step.values()])
            point, loss = problem.best(point + _LENGTHS * (target - point))
            history.append(loss)
            iterations += solution.iterations
            reach *= 4.0 if np.allclose(point, target, rtol=1e-9, atol=0) else 0.25
            settled = np.array_equal(problem.ranking(target), order)
            status = solution.status if settled or not solution.converged else "optimal for one ranking"
            if history[-2] - loss < 1e-10 and (done or not held):
                break
            order = _across_ties(problem, point, order) if held else problem.ranking(point)
        if status == "optimal":
            break
    return LocalFit(point, iterations, status, history)


def _across_ties(problem: EstimationProblem, point: Array, order: Array) -> Array:
    """The ranking with each run of tied categories reversed."""
    gaps = -np.diff(problem.data.quality(problem.values(point))[order]) / problem.utility_unit(point)
    return np.concatenate([run[::-1] for run in np.split(order, 1 + np.flatnonzero(gaps > 1e-6))])


def _ranked_model(problem: EstimationProblem, point: Array, order: Array, reach: float, held: bool) -> Any:
    """The parameters of incomes enter to first order, and so may move by only `reach` times their size."""
    data, g, money = problem.data, problem.data.consumption, problem.data.typical_rent
    sizes, unit, last = problem.sizes(point), problem.utility_unit(point), boundaries(data, order)
    of_income = [j for j, name in enumerate(problem.names) if name.startswith("income.")]
    room = (problem.bounds - point) / sizes
    room[:, of_income] = room[:, of_income].clip(-reach, reach)

    m = pyo.ConcreteModel("rental estimation")
    m.step = pyo.Var(range(len(point)), initialize=0.0, bounds=lambda _, j: tuple(room[:, j]))
    m.rent = pyo.Var(range(len(order)), initialize=dict(enumerate(problem.rents(point)[order] / money)))
    m.zero = pyo.Param(initialize=0.0, mutable=True)  # Pyomo refuses a row that holds nothing but numbers
    values = problem.values(point + sizes * np.array(list(m.step.values())))
    rents, shift = [money * rent for rent in m.rent.values()], g.shift(values)

    ranks = np.array([last, last + 1])  # of each category's poorest household, and of the next
    here, *nudged = (data.income(problem.values(at), ranks) for at in (point, *point + 1e-7 * np.diag(sizes)))
    poorest, following = here + sum(np.nan_to_num(nudged[j] - here) / 1e-7 * m.step[j] for j in of_income)

    m.rows = pyo.ConstraintList()
    m.rows.add(m.rent[len(order) - 1] == values["lowest_rent"] / money)
    m.rows.add(m.zero <= (poorest[0] - poorest[-1]) / money)  # the rich live best
    for k, gap in enumerate(-np.diff(data.quality(values)[order])):
        stay, move = (g.utility(values, poorest[k] - rent + shift, pyo.log) for rent in rents[k : k + 2])
        m.rows.add((move - stay - gap) / unit == 0)
        if held:
            m.rows.add(m.zero <= gap / unit + 1e-9)  # lasting ties must leave IPOPT an interior
    # Subsistence is the larger of 0 and -shift, which takes two rows if the shift is free.
    for floor in (0.0, -shift) if "utility.shift" in problem.names else (max(0.0, -shift),):
        for income, rent in zip(following, rents, strict=True):
            m.rows.add((income - rent - floor) / money >= 1.001 * MARGIN)  # despite rounding
    errors = (np.array(rents) - problem.means[order]) * np.sqrt(problem.weights[order]) + problem.noise[order]
    m.squares = pyo.Objective(expr=sum(errors**2))
    return m
