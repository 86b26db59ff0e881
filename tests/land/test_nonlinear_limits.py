"""Limits that are nonlinear, or that depend on rents and attributes."""

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.solvers.expressions import gradient
from tests.land.cities import table, town
from tests.land.test_problem import TOWN, solved
from tests.other_solver import solve_elsewhere


def segregation(m):
    return sum((sum(m.located["rich", zone, :]) / sum(m.units[zone, :]) - 0.3) ** 2 for zone in m.zones)


def test_clearing_agrees_with_entropy_and_its_price_is_the_gain_in_welfare(monkeypatch):
    city = town(mu=2.0, lambda_=0.7)
    same, looser, tighter = (
        solved(city, "entropy", lambda m, step=step: segregation(m) <= 0.01 + step)
        for step in (0, 1e-5, -1e-5)
    )
    for largest_plain in 0, 10_000:
        monkeypatch.setattr("rbsm_opt.land.formulations.clearing.LARGEST_PLAIN", largest_plain)
        result = solved(city, "clearing", lambda m: segregation(m) <= 0.01)
        assert result.distance(same) < 1e-7
        assert result.shadow_price("quota") == approx((looser.welfare - tighter.welfare) / 2e-5, rel=1e-4)
        assert result.shadow_price("quota") > 1


def test_a_variable_of_ones_own_goes_where_the_limits_cost_least():
    def shared(formulation, most):
        problem = TOWN.build(formulation)
        m = problem.model
        m.part = pyo.Var(bounds=(0, most))
        m.north = pyo.Constraint(expr=m.units["north", "flat"] <= m.part)
        m.south = pyo.Constraint(expr=m.units["south", "flat"] <= 10 - m.part)
        return problem.solve()

    joint = solved(TOWN, "dual", lambda m: m.units["north", "flat"] + m.units["south", "flat"] <= 10)
    assert shared("clearing", 10).distance(joint) < 1e-7
    bounded = shared("clearing", 2)
    assert bounded.distance(shared("entropy", 2)) < 1e-7
    assert bounded.units.loc["north", "flat"] == approx(2)


@pytest.mark.parametrize("changes", [{}, {"rent_level": {"mean": 7.0}}, {"supply": {"entry": "free"}}])
def test_a_limit_that_follows_rents_is_the_fixed_limit_at_its_value(models, tmp_path, changes):
    city = rb.load(models / "prototype")
    city = city.replace(rent_level=None, reserve_rent=1.0, **changes) if "supply" in changes else city
    city = city.replace(**changes)
    free = city.solve("newton")
    name = free.attributes.columns[0]

    def limit(rent, attribute):
        rise = rent - free.rents.loc["south", "house"] - attribute / free.attributes.loc["south", name] + 1
        return 0.7 * free.units.loc["south"].sum() + 20 * rise

    problem = city.build("clearing")
    m = problem.model
    most = limit(m.market_rent["south", "house"], m.zone_attribute[name, "south"])
    m.quota = pyo.Constraint(expr=sum(m.units["south", :]) <= most)
    result = problem.solve()
    value = limit(result.rents.loc["south", "house"], result.attributes.loc["south", name])
    expected = solved(city, "dual", lambda m: sum(m.units["south", :]) <= value)
    assert abs(value - 0.7 * free.units.loc["south"].sum()) > 0.01
    assert result.distance(expected) < 1e-7
    assert result.shadow_price("quota") == approx(expected.shadow_price("quota"))
    exported = solve_elsewhere(problem.export(cold=True), tmp_path)
    assert exported.located.extract_values() == approx(result.location.to_dict(), abs=1e-5)


def test_rents_can_be_read_between_solves():
    problem = town(rent_level={"mean": 7.0}).build("clearing")
    problem.model.quota = pyo.Constraint(expr=segregation(problem.model) <= 0.01)
    for _ in range(2):
        rents = problem.solve().rents.stack().to_dict()
        assert {key: pyo.value(rent) for key, rent in problem.model.market_rent.items()} == approx(rents)


def test_a_rent_that_does_not_exist_is_named():
    city = town(barred=table("zone,type; north,house"))
    with pytest.raises(rb.InputError, match=r"'quota' uses 'market_rent\[north,house\]'"):
        solved(city, "clearing", lambda m: m.units["north", "flat"] <= m.market_rent["north", "house"])


@pytest.mark.parametrize("formulation", ["clearing", "reduced", "entropy", "dual"])
def test_the_suffix_dual_holds_the_gain_from_raising_each_bound(formulation):
    problem = TOWN.build(formulation)
    m = problem.model
    m.dual, m.scaling_factor = (pyo.Suffix(direction=way) for way in (pyo.Suffix.IMPORT, pyo.Suffix.EXPORT))
    power = 2 if formulation in ("clearing", "entropy") else 1
    m.most = pyo.Constraint(expr=m.units["north", "flat"] <= 6)
    m.least = pyo.Constraint(expr=m.units["south", "flat"] ** power >= 30**power)
    m.scaling_factor[m.most] = 100
    result = problem.solve()
    assert m.dual[m.most] == result.shadow_price("most") > 0
    assert m.dual[m.least] == -result.shadow_price("least") < 0
    m.most.deactivate()
    problem.solve()
    assert m.most not in m.dual


def test_symbolic_slopes_are_those_of_finite_differences():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.3), pyo.Var(initialize=1.7)
    functions = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh floor"
    expressions = [getattr(pyo, name)(m.x * m.y) for name in functions.split()]
    expressions += [pyo.acosh(m.x + m.y), abs(m.x - m.y), -(m.x**m.y) / (2 * m.x + m.y**2)]
    expressions += [pyo.Expr_if(m.x >= 1, m.y, m.x**2), MaxExpression((m.x, 3 * m.y))]
    for expression in expressions:
        for x in m.x, m.y:
            slope, here = pyo.value(gradient(expression, [m.x, m.y]).get(x, 0)), pyo.value(expression)
            x.value += 1e-7
            assert slope == approx((pyo.value(expression) - here) / 1e-7, abs=1e-5)
