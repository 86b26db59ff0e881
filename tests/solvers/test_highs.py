import pyomo.environ as pyo
import pytest

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.highs import solve_lp
from rbsm_opt.solvers.ipopt import solve_nlp


def plant(sign=1):
    """At the optimum y is on its bound and x = (20 - 2 - 2 y) / 3."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 6))
    m.two = pyo.Var()
    m.two.fix(2)
    m.three = pyo.Param(initialize=3, mutable=True)
    m.hours = pyo.Expression(expr=m.three * m.x**1 + (m.two**2 * (m.y + 1)) / m.two)
    m.shift = pyo.Constraint(expr=(1, m.hours, 20))
    m.gain = pyo.Objective(expr=sign * (3 * m.x + 5 * m.y + 7), sense=-sign)
    return m


@pytest.mark.parametrize("solve", [solve_lp, solve_nlp])
@pytest.mark.parametrize("sign", [1, -1])
def test_both_solvers_give_multipliers_one_sign(solve, sign):
    m = plant(sign)
    solution = solve(m)
    assert (solution.converged, solution.objective) == (True, pytest.approx(sign * 43))
    assert (m.x.value, m.y.value) == pytest.approx((2, 6))
    assert solution.multiplier(m.shift) == pytest.approx(sign)
    assert solution.bound_multiplier(m.y) == pytest.approx(sign * 3)
    assert solution.bound_multiplier(m.x) == pytest.approx(0, abs=1e-7)


def test_an_infeasible_model_keeps_its_values():
    m = plant()
    m.x.value = 1
    m.demand = pyo.Constraint(expr=m.x + m.y >= 50)
    solution = solve_lp(m)
    assert (solution.converged, solution.infeasible, m.x.value) == (False, True, 1)


def test_a_model_with_everything_fixed_is_evaluated():
    m = plant()
    m.x.fix(1)
    m.y.fix(1)
    assert solve_lp(m).objective == 15
    m.x.fix(100)
    assert solve_lp(m).infeasible


def test_a_nonlinear_row_is_refused_by_name():
    m = plant()
    m.area = pyo.Constraint(expr=m.x * m.y <= 3)
    with pytest.raises(InputError, match="'area' is not linear"):
        solve_lp(m)


@pytest.mark.parametrize("solve", [solve_lp, solve_nlp])
@pytest.mark.parametrize("free", [True, False])
@pytest.mark.parametrize("unit", [1, 1e12 / 3])
def test_both_solvers_forgive_a_constant_row_its_rounding_and_no_more(solve, free, unit):
    m = plant()
    if not free:
        m.x.fix(1)
        m.y.fix(1)
    m.part = pyo.Var([1, 2], initialize={1: 0.1 * unit, 2: 0.2 * unit})
    m.part.fix()
    m.total = pyo.Constraint(expr=m.part[1] + m.part[2] == 0.3 * unit)
    assert solve(m).multiplier(m.total) == 0
    m.part[1].fix(0.10000001 * unit)
    solution = solve(m)
    assert (solution.infeasible, solution.status) == (True, "infeasible: 'total' cannot hold")
