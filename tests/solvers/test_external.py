"""Other solvers that Pyomo knows, and files for them."""

import csv
import io
import re

import pyomo.environ as pyo
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.solvers.external import ExternalNlp, ExternalSolver, files_of


@pytest.mark.parametrize("names", [("slack", "rc"), ("dual", "slack")])
def test_parts_named_like_suffixes_stay_in_the_problem_and_keep_their_names(names):
    m, space = pyo.ConcreteModel(), pyo.Var([0], bounds=(0, 100))
    m.add_component(names[0], space)
    m.add_component(names[1], budget := pyo.Constraint(expr=2 * space[0] <= 10))
    m.utility = pyo.Objective(expr=3 * space[0], sense=pyo.maximize)
    solution = ExternalNlp(m, ExternalSolver("appsi_highs"), {}).solve()
    assert (space[0].value, solution.multiplier(budget)) == approx((5, 1.5))
    assert {part.name for part in m.component_objects()} == {*names, "utility"}
    assert (space.name, budget.name) == names


def test_each_variable_in_barons_file_can_be_traced_to_its_name(models):
    model = rb.load(models / "prototype").build("clearing").export()
    files = files_of(model)
    rows = csv.DictReader(io.StringIO(files["names.csv"].decode()))
    names = {row["symbol"]: row["name"] for row in rows if row["file"] == "model.bar"}
    starts = dict(re.findall(r"^(\w+): (\S+);", files["model.bar"].decode().split("STARTING_POINT")[1], re.M))
    del starts["ONE_VAR_CONST__"]
    found = {names[symbol]: float(value) for symbol, value in starts.items()}
    assert found == approx({name: model.find_component(name).value for name in found})
    assert sum(value for name, value in found.items() if name.startswith("located[")) == approx(100)
