"""Values against Pyomo's own, and derivatives against finite differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.evaluator import Evaluator
from rbsm_opt.solvers.program import Program

FUNCTIONS = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
FUNCTIONS += ["asin", "acos", "atan", "asinh", "atanh", "floor", "ceil"]


def nested(x, depth):
    expression = x[0]
    for _ in range(depth):
        expression = pyo.sin(expression) * x[1] + x[2]
    return expression


ROWS = {
    "functions": lambda m, x: sum(getattr(pyo, name)(x[k] * x[k + 1]) for k, name in enumerate(FUNCTIONS)),
    "acosh, abs": lambda m, x: pyo.acosh(1 + x[0]) + abs(x[1] - 2) * x[2],
    "powers": lambda m, x: x[0] ** x[1] + 2 ** x[2] + x[3] ** 1.5 + (-x[4]) ** 3 + x[5] ** -2 + x[6] ** 0,
    "one shape, other numbers": lambda m, x: sum(k * pyo.exp(k * x[k] - 1 / k) for k in range(1, 4)),
    "one variable twice": lambda m, x: x[0] * x[0] + x[0] * x[1] + x[1] * x[0] - x[0] + x[0] / 4,
    "entropy": lambda m, x: -sum(x[k] * pyo.log(x[k] / x[0]) for k in range(5)),
    "shared": lambda m, x: m.named * pyo.log(m.named) - 3 * m.named,
    "fixed": lambda m, x: m.fixed * x[0] * x[1] / (m.fixed + m.param) + pyo.exp(m.param) + m.fixed**2,
    "parameter": lambda m, x: (x[0] - 2) ** m.given + m.given * x[1] + m.given + pyo.log(m.given),
    "long sums": lambda m, x: x[0] * sum(x.values()) + sum(v**2 for v in x.values()) / x[1],
    "logsum": lambda m, x: pyo.log(sum(pyo.exp(v) for v in x.values())),
    "max, min": lambda m, x: MaxExpression((x[0] ** 2, x[1], -1)) * MinExpression((x[2], x[3] ** 2)),
    "if": lambda m, x: (
        pyo.Expr_if(x[0] >= 2, pyo.log(x[0]), x[1] ** 3)
        + pyo.Expr_if(pyo.inequality(0, x[1], 1, strict=True), x[2] ** 2, 0)
        + pyo.Expr_if(m.given == 2, x[3] ** 2, x[4])
        + pyo.Expr_if(m.param <= 0, x[5], x[6] ** 2)
    ),
}


def model_with(row):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), initialize=dict(enumerate(np.random.default_rng(1).uniform(0.3, 0.9, 40))))
    m.fixed, m.given = pyo.Var(initialize=3), pyo.Var(initialize=2)
    m.fixed.fix()
    m.given.fix()
    m.param = pyo.Param(initialize=0.5, mutable=True)
    m.named = pyo.Expression(expr=m.x[0] ** 2 + 2 * m.x[1])
    m.goal = pyo.Objective(expr=row(m, m.x) + m.x[3] ** 2, sense=pyo.maximize)
    m.other = pyo.Constraint(expr=m.x[1] * m.x[0] <= 1)
    m.row = pyo.Constraint(expr=row(m, m.x) <= 0)
    return m


@pytest.mark.parametrize("name", ROWS)
def test_values_and_derivatives_are_exact(name, check_derivatives):
    m = model_with(ROWS[name])
    program = Program(m, [m.given])
    evaluator, x = Evaluator(program), program.start()
    assert evaluator.objective(x) == pytest.approx(-pyo.value(m.goal), rel=1e-13)
    assert evaluator.constraints(x) == pytest.approx(
        [pyo.value(m.other.body), pyo.value(m.row.body)], rel=1e-13
    )
    check_derivatives(evaluator, x)


def test_an_expression_may_nest_deeper_than_python_recurses():
    m = model_with(lambda m, x: nested(x, 400))
    program = Program(m)
    assert Evaluator(program).objective(program.start()) == pytest.approx(-pyo.value(m.goal))


def test_like_terms_share_a_shape_and_keep_the_hessian_sparse():
    program = Program(model_with(lambda m, x: sum(k * x[k] * pyo.exp(x[k] / k) for k in range(2, 40))))
    assert len(program.terms) == 3  # these terms, the square and the product
    assert len(Evaluator(program).hessianstructure()[0]) == 38 + 1


def test_a_python_function_is_refused():
    m = model_with(ROWS["entropy"])
    m.f = pyo.ExternalFunction(lambda x: x)
    m.opaque = pyo.Constraint(expr=m.f(m.x[0]) <= 1)
    with pytest.raises(InputError, match=r"'opaque'.*no known derivative"):
        Program(m)
