import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy.sparse import coo_matrix

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.evaluator import Evaluator
from rbsm_opt.solvers.ipopt import Nlp, solve_nlp
from rbsm_opt.solvers.program import Program


class Circle(ExternalGreyBoxModel):
    """The residual a^2 + b^2 - r, and the output a b."""

    calls = 0

    def input_names(self):
        return ["a", "b", "r"]

    def equality_constraint_names(self):
        return ["circle"]

    def output_names(self):
        return ["area"]

    def set_input_values(self, values):
        self.a, self.b, self.r = values
        self.calls += 1

    def evaluate_equality_constraints(self):
        return np.array([self.a**2 + self.b**2 - self.r])

    def evaluate_outputs(self):
        return np.array([self.a * self.b])

    def evaluate_jacobian_equality_constraints(self):
        return coo_matrix(([2 * self.a, 2 * self.b, -1], ([0, 0, 0], [0, 1, 2])), shape=(1, 3))

    def evaluate_jacobian_outputs(self):
        return coo_matrix(([self.b, self.a], ([0, 0], [0, 1])), shape=(1, 3))


class CurvedCircle(Circle):
    def set_equality_constraint_multipliers(self, values):
        (self.on_circle,) = values

    def set_output_constraint_multipliers(self, values):
        (self.on_area,) = values

    def evaluate_hessian_equality_constraints(self):
        return coo_matrix(([2 * self.on_circle] * 2, ([0, 1], [0, 1])), shape=(3, 3))

    def evaluate_hessian_outputs(self):
        return coo_matrix(([self.on_area], ([1], [0])), shape=(3, 3))


def largest_area(box, sign=1, inputs="abr"):
    """The optimum is a = b = sqrt(r / 2), where the area is r / 2."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(bounds=(0, None), initialize=3)
    m.r, m.area = pyo.Var(), pyo.Var()
    m.r.fix(8)
    m.box = ExternalGreyBoxBlock()
    m.box.set_external_model(box, inputs=[m.component(name) for name in inputs], outputs=[m.area])
    m.goal = pyo.Objective(expr=sign * m.area, sense=-sign)
    return m


def after_three_calls(action):
    class Troubled(CurvedCircle):
        def set_input_values(self, values):
            super().set_input_values(values)
            if self.calls == 4:
                action()

    return Troubled()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_box_gives_the_closed_form_and_its_multipliers(sign):
    m = largest_area(CurvedCircle(), sign)
    nlp = Nlp(m)
    assert (nlp.variables, nlp.constraints) == (3, 2)
    for r in 8, 18:
        m.r.fix(r)
        solution = nlp.solve()
        assert (solution.converged, m.area.value, m.a.value) == (
            True,
            pytest.approx(r / 2),
            pytest.approx((r / 2) ** 0.5),
        )
        assert solution.box_multipliers(m.box) == pytest.approx([sign / 2, -sign])


def test_a_box_without_hessians_combines_with_the_models_own_constraints():
    m = largest_area(Circle())
    m.cap = pyo.Constraint(expr=m.a <= 1)
    solution = solve_nlp(m)
    assert (solution.converged, solution.objective) == (True, pytest.approx(7**0.5))
    assert solution.multiplier(m.cap) == pytest.approx(6 / 7**0.5)  # the slope of a sqrt(8 - a^2)


@pytest.mark.parametrize("inputs", ["abr", "rba", "aab"])
def test_a_boxs_derivatives_land_on_the_right_variables(inputs, check_derivatives):
    m = largest_area(CurvedCircle(), inputs=inputs)
    m.extra = pyo.Constraint(expr=m.a * m.area**2 <= 9)
    program = Program(m)
    check_derivatives(Evaluator(program), program.start() + 0.5)


@pytest.mark.parametrize("shared", [None, CurvedCircle()])
def test_boxes_may_be_indexed_own_their_variables_and_share_their_code(shared):
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock([2, 8], external_model=lambda m, r: shared or CurvedCircle())
    for r, box in m.box.items():
        box.inputs.setlb(0)
        box.radius = pyo.Constraint(expr=box.inputs["r"] == r)
    m.goal = pyo.Objective(expr=sum(box.outputs["area"] for box in m.box.values()), sense=pyo.maximize)
    solution = solve_nlp(m)
    assert (solution.objective, solution.multiplier(m.box[8].radius)) == pytest.approx((5, 0.5))


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        (
            "evaluate_outputs",
            lambda box: np.zeros(2),
            r"evaluate_outputs must return an array of shape \(1,\)",
        ),
        ("evaluate_jacobian_outputs", lambda box: np.ones((1, 3)), "must return a scipy"),
        ("evaluate_jacobian_outputs", lambda box: coo_matrix([[1, box.calls > 1, 0]]), "pattern .* changed"),
        ("evaluate_hessian_outputs", lambda box: coo_matrix(np.ones((3, 3))), "lower triangle"),
        ("has_objective", lambda box: True, "an objective of its own"),
    ],
)
def test_a_box_that_breaks_the_contract_is_named(method, result, message):
    with pytest.raises(InputError, match=f"'box'.*{message}"):
        solve_nlp(largest_area(type("Broken", (CurvedCircle,), {method: result})()))


def throw(error):
    raise error


def test_an_exception_in_a_box_reaches_the_caller_at_once():
    box = after_three_calls(lambda: throw(KeyError("mine")))
    with pytest.raises(KeyError, match="mine"):
        solve_nlp(largest_area(box))
    assert box.calls == 4


def test_a_box_may_declare_a_trial_point_undefined():
    box = after_three_calls(lambda: throw(PyNumeroEvaluationError()))
    solution = solve_nlp(largest_area(box))
    assert (solution.converged, solution.objective) == (True, pytest.approx(4))


def test_ctrl_c_stops_at_once_and_the_next_solve_works(ctrl_c, capfd):
    box = after_three_calls(ctrl_c)
    nlp = Nlp(largest_area(box))
    with pytest.raises(KeyboardInterrupt):
        nlp.solve()
    assert box.calls == 4
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert nlp.solve().objective == pytest.approx(4)
    assert capfd.readouterr() == ("", "")


def test_a_box_that_is_undefined_at_the_start_is_named():
    refusing = type("Box", (Circle,), {"set_input_values": lambda *_: throw(PyNumeroEvaluationError())})
    with pytest.raises(InputError, match="'box' is not defined at the start"):
        solve_nlp(largest_area(refusing()))
    blank = type("Box", (Circle,), {"evaluate_outputs": lambda _: np.array([np.nan])})
    assert solve_nlp(largest_area(blank())).status.endswith("not finite in 'box[area]'")
