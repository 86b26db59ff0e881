"""Whatever a user does to a Pyomo model of ours takes effect, or is refused by name."""

import copy
import io
import pickle
from functools import cache
from itertools import cycle

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.visitor import identify_variables
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.policy import PolicyProblem
from tests.land.cities import table, town

FLAT = "north", "flat"
POLICY = {
    "maximize": {"outcome": "units", "zone": "north", "type": "flat"},
    "subsidy": {"name": "voucher", "zone": "north", "type": "flat", "bounds": [-2, 0.5]},
}
KINDS = ["clearing", "reduced", "entropy", "dual", "supply", "policy clearing", "policy reduced"]
each_kind = pytest.mark.parametrize("kind", KINDS)
CITY = town(regulations=table("regulation,zone,limit; cap,centre,35"))


def problem_of(kind):
    if kind == "supply":
        return CITY.supply_problem(CITY.attribute("access"))
    if kind.startswith("policy"):
        return PolicyProblem(CITY, POLICY, formulation=kind.split()[1])
    return CITY.build(kind)


def solve(problem):
    return problem.solve(**({"starts": 1} if isinstance(problem, PolicyProblem) else {}))


def flats(problem):
    """Solve, and read the answer off the model."""
    solve(problem)
    return pyo.value(problem.model.units[FLAT])


@cache
def stored(kind):
    """A problem after its first solve, and the flats of its answer."""
    problem = problem_of(kind)
    free = flats(problem)
    return pickle.dumps(problem), free


def after_a_solve(kind):
    problem, free = stored(kind)
    return pickle.loads(problem), free


def first(component):
    return next(iter(component.values()))


def set_to(name, value):
    return lambda part: setattr(first(part), name, value)


EDITS = {
    pyo.Var: [
        lambda x: first(x).fix(0.3),
        lambda x: first(x).setub(50),
        lambda x: first(x).setlb(-50),
        set_to("domain", pyo.Integers),
        set_to("domain", pyo.NonPositiveReals),
    ],
    pyo.Constraint: [
        lambda c: first(c).deactivate(),
        lambda c: first(c).set_value(first(c).body <= 7),
        lambda c: c.__delitem__(first(c).index()),
        lambda c: c.clear(),
    ],
    pyo.Objective: [
        lambda o: o.deactivate(),
        lambda o: o.set_value(o.expr + 1),
        lambda o: o.set_sense(-o.sense),
    ],
    pyo.Expression: [lambda e: e.set_value(5)],
    pyo.Set: [lambda s: s.remove(s.first())],
    pyo.Block: [
        lambda b: b.deactivate(),
        lambda b: b.add_component("mine", pyo.Constraint(expr=b.level["poor"] <= 0)),
    ],
}


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("clearing", "level everyone_is_housed complementarity zones"),
        ("reduced", "gamma auction"),
        ("entropy", "surplus"),
        ("dual", "rent_is_the_highest_bid"),
        ("supply", "built profit limits_hold"),
        ("policy clearing", "scaled_decision gauge welfare"),
        ("policy reduced", "outlay zones"),
    ],
)
def test_an_edit_to_our_components_is_refused_by_name(kind, names, solved):
    original = after_a_solve(kind)[0] if solved else problem_of(kind)
    pickled = pickle.dumps(original)
    for name in names.split():
        edits = EDITS.get(original.model.find_component(name).ctype, [lambda part: part.deactivate()])
        for edit in *edits, lambda part: part.parent_block().del_component(part):
            problem = pickle.loads(pickled)
            edit(problem.model.find_component(name))
            with pytest.raises(rb.InputError, match=f"'{name}' was"):
                problem.solve()


def test_our_fixed_variables_cannot_be_moved_or_freed():
    for edit in lambda level: level.set_value(1), lambda level: level.unfix():
        problem = problem_of("dual")
        edit(problem.model.level["poor"])
        with pytest.raises(rb.InputError, match="'level' was"):
            problem.solve()


def test_an_outcome_asked_for_later_is_guarded_too():
    problem = problem_of("policy clearing")
    next(identify_variables(problem.outcome("segregation"))).fix()
    with pytest.raises(rb.InputError, match="'gauge' was"):
        problem.solve()


@pytest.mark.parametrize(
    ("kind", "name", "key"),
    [("entropy", "units", FLAT), ("supply", "units", FLAT), ("policy reduced", "decision", "voucher")],
)
def test_a_quantity_cannot_be_assigned_nor_the_model_replaced(kind, name, key):
    problem = problem_of(kind)
    quantity = problem.model.component(name)
    for edit in [
        lambda: quantity.__setitem__(key, 5),
        lambda: quantity[key].set_value(5),
        lambda: setattr(quantity[key], "expr", 5),
        lambda: quantity[key].fix(5),
        lambda: quantity[key].setub(5),
        lambda: quantity.__delitem__(key),
        lambda: setattr(problem.model, name, 5),
    ]:
        with pytest.raises(rb.InputError, match=f"'{name}.*Add a constraint"):
            edit()
    with pytest.raises(rb.InputError, match="'model' cannot be replaced"):
        problem.model = problem.model.clone()


def additions(m, other):
    """What no problem can take."""
    units = m.units[FLAT]
    yield pyo.SOSConstraint(var=m.own, sos=1)
    yield pyo.LogicalConstraint(expr=m.yes.implies(~m.yes))
    yield pyo.Objective(expr=units)
    yield pyo.Constraint(expr=units <= m.whole)
    yield pyo.Constraint(expr=units <= m.unset)
    yield pyo.Constraint(expr=units / m.zero <= 5)
    yield pyo.Constraint(expr=units <= 1 / m.zero)
    yield pyo.Constraint(expr=float("nan") * units <= 5)
    yield pyo.Constraint(expr=units <= float("nan"))
    yield pyo.Constraint(expr=(m.own[1], units, m.own[2]))
    yield pyo.Constraint(expr=pyo.log(-units) <= 5)
    yield pyo.Constraint(expr=m.outside(units) <= 5)
    yield pyo.Constraint(expr=units <= m.blank)
    yield pyo.Constraint(expr=other.units[FLAT] <= 5)


@pytest.mark.parametrize("kind", ["clearing", "entropy", "supply", "policy clearing"])
def test_an_addition_that_cannot_be_solved_is_named_and_does_no_harm(kind):
    problem, (other, expected) = problem_of(kind), after_a_solve(kind)
    m = problem.model
    m.own, m.yes, m.whole = pyo.Var([1, 2]), pyo.BooleanVar(), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.unset, m.zero = pyo.Param(mutable=True), pyo.Param(initialize=0, mutable=True)
    m.outside, m.blank = pyo.ExternalFunction(abs), pyo.Expression()
    for addition in additions(m, other.model):
        m.mine = addition
        with pytest.raises(rb.InputError, match=r"mine|'whole' is an integer"):
            flats(problem)
        del m.mine
    assert flats(problem) == approx(expected)


@pytest.mark.parametrize("kind", ["reduced", "entropy", "policy clearing"])
def test_a_users_blocks_params_and_fixed_variables_take_effect_at_every_solve(kind):
    problem, free = after_a_solve(kind)
    m = problem.model
    m.plan = pyo.Block()
    m.plan.most, m.plan.extra = pyo.Param(initialize=5, mutable=True), pyo.Var(domain=pyo.Integers)
    m.plan.cap = pyo.Constraint(expr=m.units[FLAT] <= m.plan.most + m.plan.extra)
    m.plan.extra.fix(1)
    assert flats(problem) == approx(6)
    m.plan.most = 7
    assert flats(problem) == approx(8)
    m.plan.cap.set_value(m.units[FLAT] == 9)
    assert flats(problem) == approx(9)
    m.plan.deactivate()
    assert flats(problem) == approx(free)


def test_the_supply_problem_names_a_constraint_that_it_would_have_to_impose():
    problem = problem_of("supply")
    problem.model.loose = pyo.Constraint(expr=problem.model.units[FLAT] <= 99)
    problem.model.tight = pyo.Constraint(expr=1e-12 * problem.model.units[FLAT] <= 1e-12)
    with pytest.raises(rb.InputError, match="cannot impose 'tight'"):
        problem.solve()


COPIES = [copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))]


@each_kind
def test_a_copy_of_a_model_has_its_values_and_only_its_own_variables(kind, caplog):
    problem, _ = after_a_solve(kind)
    model, key = problem.model, ("all", "south", "house")
    size = model.nvariables(), len(list(model.component_data_objects(pyo.Var)))
    twins = [copied(model) for copied in (*COPIES, lambda m: m.clone())]
    values = [pyo.value(twin.new_units[key]) for twin in twins]
    for twin in twins:
        owners = [x.model() for x in identify_variables(twin.new_units[key] + twin.units[FLAT])]
        assert {id(owner) for owner in owners} == {id(twin)}
    assert (model.nvariables(), len(list(model.component_data_objects(pyo.Var)))) == size
    assert values == approx([pyo.value(model.new_units[key])] * 3)
    assert not caplog.records


@pytest.mark.parametrize(("kind", "copied"), list(zip(KINDS, cycle(COPIES))))
def test_a_copy_of_a_problem_is_solved_apart_from_the_original(kind, copied):
    problem, free = after_a_solve(kind)
    twin = copied(problem)
    most = 99 if kind == "supply" else 6
    twin.model.cap = pyo.Constraint(expr=twin.model.units[FLAT] <= most)
    assert flats(twin) == approx(min(free, most))
    assert pyo.value(problem.model.units[FLAT]) == free
    assert flats(problem) == approx(free)


@pytest.mark.parametrize("kind", ["clearing", "reduced", "entropy", "dual", "policy clearing"])
def test_the_scale_of_a_constraint_does_not_matter(kind):
    problem, free = after_a_solve(kind)
    m, prices = problem.model, []
    for scale in 1e-30, 1, 1e30:
        m.mine = pyo.Constraint(expr=scale * m.units[FLAT] <= scale * 6)
        prices.append(scale * solve(problem).shadow_price("mine"))
        assert pyo.value(m.units[FLAT]) == approx(6)
        del m.mine
    assert prices == approx([prices[1]] * 3, rel=1e-5)
    m.mine = pyo.Constraint(expr=(1e-10, m.units[FLAT], 1e30))
    assert flats(problem) == approx(free)
    m.mine.set_value(m.units[FLAT] >= 1e30)
    with pytest.raises(rb.RbsmError, match="'mine'"):
        flats(problem)


@pytest.mark.parametrize("kind", ["clearing", "entropy", "policy clearing"])
def test_a_nonlinear_constraint_gives_what_its_linear_twin_does(kind):
    problem = problem_of(kind)
    m = problem.model
    m.mine = pyo.Constraint(expr=m.units[FLAT] <= 6)
    price = solve(problem).shadow_price("mine")
    for function, slope in [
        (lambda x: 1e-20 * x**2, 12e-20),
        (lambda x: 1e25 * x**2, 12e25),
        (lambda x: 1e-9 * pyo.tanh(x / 10), 1e-10 / pyo.cosh(0.6) ** 2),
        (lambda x: pyo.Expr_if(x >= 3, 2 * x - 3, x), 2),
    ]:
        m.mine.set_value(function(m.units[FLAT]) <= pyo.value(function(6)))
        assert slope * solve(problem).shadow_price("mine") == approx(price, rel=1e-4)
        assert pyo.value(m.units[FLAT]) == approx(6)


@pytest.mark.parametrize("kind", ["entropy", "policy clearing"])
def test_constant_rows_and_variables_in_odd_units_are_not_lost(kind):
    problem = problem_of(kind)
    m = problem.model
    m.own, m.idle = pyo.Var(bounds=(0, 6e-7)), pyo.Constraint(rule=lambda m: pyo.Constraint.Feasible)
    m.mine = pyo.Constraint(expr=m.units[FLAT] <= 1e7 * m.own)
    assert flats(problem) == approx(6)
    for weight in 1e-20, 1e20:
        m.mine.set_value(m.units[FLAT] <= weight * m.own)
        with pytest.raises(rb.InputError, match="'own' weighs"):
            solve(problem)
    m.mine.set_value(pyo.Constraint.Infeasible)
    with pytest.raises(rb.InfeasibleError, match="'mine'"):
        solve(problem)


def test_a_model_prints_though_some_members_have_no_meaning():
    never_let = town(barred=table("zone,type; north,house"))
    for problem in problem_of("supply"), PolicyProblem(never_let, POLICY):
        problem.model.pprint(ostream=io.StringIO())
        problem.model.units.display(ostream=(shown := io.StringIO()))
        assert "('south', 'house')" in shown.getvalue()
    with pytest.raises(rb.InputError, match="'house' in 'north' is never let"):
        problem.model.rent["north", "house"]
