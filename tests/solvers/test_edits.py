"""Whatever is done to a compiled model takes effect or is refused by name."""

import copy
import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.core import kernel
from pytest import approx

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.highs import solve_lp
from rbsm_opt.solvers.ipopt import Nlp, solve_nlp


def two_goods():
    """The optimum is x = (1, 0.5), and is worth 2.5."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 1))
    m.p = pyo.Param(initialize=1, mutable=True, within=pyo.Any)
    m.q = pyo.Param(initialize=1, mutable=True, within=pyo.Any)
    m.given = pyo.Var(initialize=1.5)
    m.given.fix()
    m.total = pyo.Constraint(expr=m.p * m.x[1] + m.x[2] - m.given <= 0)
    m.cap = pyo.Constraint(expr=m.x[1] <= 1 / m.q)
    m.part = pyo.Block()
    m.worth = pyo.Objective(expr=2 * m.x[1] + m.x[2], sense=pyo.maximize)
    return m


@pytest.fixture(params=["IPOPT", "HiGHS"])
def compiled(request):
    m = two_goods()
    solve = Nlp(m).solve if request.param == "IPOPT" else lambda: solve_lp(m)
    assert solve().objective == approx(2.5)
    return m, solve


def sos_by_suffix(m):
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.x[1]] = m.sosno[m.x[2]] = 1


def derivative(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.stock = pyo.Var(m.t)
    m.growth = dae.DerivativeVar(m.stock)


def arc(m):
    m.out, m.into = network.Port(initialize={"flow": m.x[1]}), network.Port(initialize={"flow": m.x[2]})
    m.link = network.Arc(source=m.out, destination=m.into)


def steps(m):
    m.steps = pyo.Piecewise(m.x[2], m.x[1], pw_pts=[0, 0.5, 1], f_rule=[0, 1, 0], pw_constr_type="EQ")


@pytest.mark.parametrize(
    ("edit", "name"),
    [
        (lambda m: m.add_component("one", pyo.SOSConstraint(var=m.x, sos=1)), "one"),
        (lambda m: m.part.add_component("one", pyo.SOSConstraint(var=m.x, sos=2)), "part.one"),
        (lambda m: m.add_component("no", pyo.LogicalConstraint(expr=pyo.lnot(m.x[1] >= 1))), "no"),
        (lambda m: m.add_component("either", gdp.Disjunction(expr=[[m.x[1] == 0], [m.x[2] == 0]])), "either"),
        (lambda m: m.add_component("maybe", gdp.Disjunct()), "maybe"),
        (lambda m: m.add_component("pair", mpec.Complementarity(expr=(m.x[1] >= 0, m.x[2] >= 0))), "pair"),
        (sos_by_suffix, "sosno"),
        (derivative, "growth"),
        (arc, "link"),
        (steps, "steps"),
        (lambda m: setattr(m.x[2], "domain", pyo.Binary), "x[2]"),
        (lambda m: setattr(m.x[2], "domain", pyo.RangeSet(0, 1, 1)), "x[2]"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.x[1])), "other"),
        (lambda m: m.p.set_value("one"), "p"),
        (lambda m: m.p.set_value(1j), "p"),
        (lambda m: m.p.set_value(math.inf), "total"),
        (lambda m: m.q.set_value(0), "cap"),
        (lambda m: m.q.set_value("one"), "cap"),
        (lambda m: m.given.set_value(None), "given"),
        (lambda m: m.x[1].setub(1 / (m.q - 1)), "x[1]"),
        (lambda m: m.x[1].setub((m.q - 2) ** 0.5), "x[1]"),
        (lambda m: m.x[1].setlb(math.nan), "x[1]"),
        (lambda m: m.add_component("never", pyo.Constraint(expr=m.x[1] >= math.inf * m.q)), "never"),
        (lambda m: m.deactivate(), "unknown"),
    ],
)
def test_an_edit_that_cannot_be_honoured_is_refused_by_name(compiled, edit, name):
    m, solve = compiled
    edit(m)
    with pytest.raises(InputError) as refusal:
        solve()
    assert f"'{name}" in str(refusal.value)


@pytest.mark.parametrize(
    ("edit", "worth"),
    [
        (lambda m: setattr(m.worth, "sense", pyo.minimize), 0),
        (lambda m: setattr(m.worth, "expr", m.worth.expr + 3 * m.x[2]), 5),
        (lambda m: m.part.add_component("less", pyo.Constraint(expr=m.x[2] <= 0.25)), 2.25),
        (lambda m: m.del_component(m.total), 3),
        (lambda m: m.p.set_value(0), 3),
        (lambda m: m.q.set_value(4), 1.5),
        (lambda m: m.given.unfix(), 3),
        (lambda m: setattr(m.x[2], "domain", pyo.NonPositiveReals), 2),
        (lambda m: m.x[1].fix(0), 1),
    ],
)
def test_any_other_edit_takes_effect(compiled, edit, worth):
    m, solve = compiled
    edit(m)
    solution = solve()
    assert (solution.converged, solution.objective) == (True, approx(worth, abs=1e-6))


@pytest.mark.parametrize(
    ("edit", "name"),
    [
        (lambda m: m.given.setub(1), "given"),
        (lambda m: m.x[1].setlb(2), "x[1]"),
        (lambda m: m.add_component("never", pyo.Constraint(expr=pyo.Constraint.Infeasible)), "never"),
    ],
)
def test_an_edit_that_no_point_can_meet_is_infeasible_by_name(compiled, edit, name):
    m, solve = compiled
    edit(m)
    solution = solve()
    assert solution.infeasible
    assert f"'{name}'" in solution.status


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda nlp: pickle.loads(pickle.dumps(nlp))])
def test_a_copy_solves_its_own_model(duplicate):
    m = two_goods()
    twin = duplicate(Nlp(m, parameters=[m.given]))
    twin.model.given.fix(1)
    assert (twin.variables, twin.solve().objective) == (2, approx(2))
    assert m.x[1].value is None


def test_another_model_can_take_the_first_ones_place():
    nlp = Nlp(m := two_goods())
    nlp.model = m.clone()
    assert (nlp.solve().converged, nlp.model.x[1].value, m.x[1].value) == (True, approx(1), None)


@pytest.mark.parametrize("solve", [solve_lp, solve_nlp])
def test_what_is_no_model_no_options_or_no_component_is_refused(solve):
    for thing in None, "model.nl", kernel.block.block(), pyo.AbstractModel():
        with pytest.raises(InputError, match="The model is"):
            solve(thing)
    m = two_goods()
    with pytest.raises(InputError, match="options must be a dictionary"):
        solve(m, options="quick")
    solution = solve(m)
    for ask in solution.multiplier, solution.bound_multiplier, solution.box_multipliers:
        for thing in "total", [m.total], m.x, m.worth, m.given, m.x[1] + 1:
            with pytest.raises(InputError):
                ask(thing)


@pytest.mark.parametrize(
    "body",
    [
        lambda x: pyo.log(x - 1),
        lambda x: 1 / x,
        lambda x: pyo.exp(1000 + x),
        lambda x: pyo.sqrt(x) + x,  # only the slope is infinite
        lambda x: x**1.5 + x,  # only the curvature
    ],
)
def test_a_row_that_is_undefined_at_the_start_is_named(body):
    m = two_goods()
    m.y = pyo.Var(initialize=0)
    m.rows = pyo.Constraint(["fine", "culprit"], rule=lambda m, k: (m.y if k == "fine" else body(m.y)) >= 1)
    solution = solve_nlp(m)
    assert solution.status == "a function or derivative is not finite in 'rows[culprit]'"
