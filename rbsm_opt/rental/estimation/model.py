"""The estimation problem at one ranking of the categories, as a Pyomo model.

It is indexed by rank, 0 being the best, and everything that depends on the ranking is a mutable Param,
so that it is compiled only once. Money is counted in typical rents, and each parameter in its own size.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.rental.estimation.problem import MARGIN, EstimationProblem
from rbsm_opt.rental.parameters import Array
from rbsm_opt.rental.rents import boundaries

_TIE = 1e-9  # categories that always tie must still leave IPOPT an interior


class RankedModel:
    def __init__(self, problem: EstimationProblem) -> None:
        self._money = problem.money
        self._of_income = [j for j, name in enumerate(problem.names) if name.startswith("income.")]
        m = self.model = pyo.ConcreteModel("rental estimation")
        m.ranks = pyo.RangeSet(0, len(problem.means) - 1)
        m.steps = pyo.RangeSet(0, len(problem.means) - 2)  # from a rank to the next
        m.free = pyo.RangeSet(0, len(problem.free) - 1)

        m.size = pyo.Param(m.free, mutable=True, initialize=1.0)
        m.estimate = pyo.Var(m.free)
        m.rent = pyo.Var(m.ranks)
        values = problem.data.stated | {
            name: m.size[j] * m.estimate[j] for j, name in enumerate(problem.names)
        }
        self._add_incomes()
        self._add_qualities(problem, values)
        self._add_rents(problem, values)

        m.mean = pyo.Param(m.ranks, mutable=True, initialize=1.0)
        m.weight = pyo.Param(m.ranks, mutable=True, initialize=1.0)
        m.squares = pyo.Objective(expr=sum(m.weight[k] * (m.rent[k] - m.mean[k]) ** 2 for k in m.ranks))

    def _add_incomes(self) -> None:
        """Each category's lowest income: exact for a uniform range, else to first order in its parameters."""
        m = self.model
        m.base = pyo.Param(m.ranks, mutable=True, initialize=1.0)
        m.slope = pyo.Param(m.ranks, self._of_income, mutable=True, initialize=1.0)
        m.drop = pyo.Param(m.ranks, mutable=True, initialize=0.0)  # to the next household's income

        @m.Expression(m.ranks)
        def income(m: Any, k: int) -> Any:
            return m.base[k] + sum(m.slope[k, j] * m.estimate[j] for j in self._of_income)

        if self._of_income:
            m.the_rich_live_best = pyo.Constraint(expr=m.income[0] >= m.income[m.ranks.last()])

    def _add_qualities(self, problem: EstimationProblem, values: dict[str, Any]) -> None:
        m, terms = self.model, problem.data.terms
        m.unit = pyo.Param(mutable=True, initialize=1.0)
        m.attribute = pyo.Param(m.ranks, range(len(terms)), mutable=True, initialize=1.0)
        m.gap = pyo.Var(m.steps)

        def quality(k: int) -> Any:
            return sum(
                values[t.coefficient] * t.shape(values, m.attribute[k, i]) for i, t in enumerate(terms)
            )

        @m.Constraint(m.steps)
        def gap_in_quality(m: Any, k: int) -> Any:
            return m.gap[k] == (quality(k) - quality(k + 1)) / m.unit

    def _add_rents(self, problem: EstimationProblem, values: dict[str, Any]) -> None:
        m, g = self.model, problem.data.consumption
        shift = g.shift(values) / self._money
        m.spare = pyo.Var(m.steps, (0, 1), bounds=(0, None))  # if the boundary household stays, or moves down
        m.lowest = pyo.Constraint(expr=m.rent[m.ranks.last()] == values["lowest_rent"] / self._money)

        @m.Constraint(m.steps, (0, 1))
        def budget(m: Any, k: int, down: int) -> Any:
            return m.spare[k, down] == m.income[k] - m.rent[k + down] + shift

        @m.Constraint(m.steps)
        def indifference(m: Any, k: int) -> Any:  # eq. 4.9
            stay, move = (g.utility(values, self._money * m.spare[k, down], pyo.log) for down in (0, 1))
            return m.gap[k] == (move - stay) / m.unit

        floors = [0.0, -shift] if "utility.shift" in problem.names else [max(0.0, -shift)]

        @m.Constraint(m.ranks, range(len(floors)))
        def affordable(m: Any, k: int, floor: int) -> Any:
            return m.income[k] - m.drop[k] - m.rent[k] - floors[floor] >= 1.001 * MARGIN  # despite rounding

    def load(
        self, problem: EstimationProblem, point: Array, order: Array, *, keep_order: bool, reach: float
    ) -> None:
        """Start from a point, with the categories in this order. Without `keep_order` they may cross.

        The parameters of incomes, which enter to first order, may move by `reach` times their size.
        """
        m, data, money = self.model, problem.data, self._money
        values, sizes, unit = problem.values(point), problem.sizes(point), problem.utility_unit(point)
        last = boundaries(data, order)
        incomes = data.income(values, last) / money
        slopes = np.zeros((len(order), len(point)))
        for j in self._of_income:
            step = 1e-5 * sizes[j] * (np.arange(len(point)) == j)
            up, down = (data.income(problem.values(point + sign * step), last) for sign in (1, -1))
            slopes[:, j] = np.nan_to_num(up - down) / 2e-5 / money
        rents = problem.rents(point)[0, order] / money
        spare = incomes + data.consumption.shift(values) / money

        m.unit.set_value(unit)
        _fill(m.size, sizes)
        _fill(m.estimate, point / sizes)
        _fill(m.rent, rents)
        _fill(m.mean, problem.means[order] / money)
        _fill(m.weight, problem.weights[order] * money**2)
        _fill(m.base, incomes - slopes @ (point / sizes))
        _fill(m.slope, slopes)
        _fill(m.drop, incomes - data.income(values, np.minimum(last + 1, data.households)) / money)
        _fill(m.attribute, np.column_stack([term.column[order] for term in data.terms]))
        _fill(m.gap, -np.diff(data.quality(values)[order]) / unit)
        _fill(m.spare, np.maximum(np.column_stack([spare[:-1] - rents[:-1], spare[:-1] - rents[1:]]), MARGIN))
        limits = problem.bounds / sizes
        near = np.clip(limits, point / sizes - reach, point / sizes + reach)
        limits[:, self._of_income] = near[:, self._of_income]
        for j, bounds in enumerate(limits.T.tolist()):
            m.estimate[j].bounds = bounds
        m.gap.setlb(-_TIE if keep_order else None)

    def point(self) -> Array:
        return np.array([pyo.value(self.model.size[j] * self.model.estimate[j]) for j in self.model.free])


def _fill(component: Any, array: Array) -> None:
    """A start may lie outside a variable's bounds, which Pyomo would otherwise log."""
    quietly = {"skip_validation": True} if component.ctype is pyo.Var else {}
    for index, member in component.items():
        member.set_value(float(array[index]), **quietly)
