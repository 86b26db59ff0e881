import pickle
import re
import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import rbsm_opt
from rbsm_opt.errors import InputError
from rbsm_opt.solvers.linear import LinearProgram, solve_linear

# Maximising 3 x + 5 y under these rows gives 36 at (2, 6), where the last two rows meet.
MATRIX, LIMITS, GAINS = np.array([[1, 0], [0, 2], [3, 2]]), [4, 12, 18], np.array([3, 5])


def plant(**keywords):
    return solve_linear(GAINS, sparse.csr_array(MATRIX), -np.inf, LIMITS, 0, np.inf, **keywords)


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, np.array])
@pytest.mark.parametrize("sign", [1, -1])
def test_prices_are_derivatives_of_the_optimum_in_both_senses(layout, sign, capfd):
    found = solve_linear(sign * GAINS, layout(MATRIX), -np.inf, LIMITS, 0, np.inf, maximize=sign > 0)
    assert (found.status, found.objective) == ("optimal", pytest.approx(sign * 36))
    assert found.x == pytest.approx([2, 6])
    assert found.row_prices == pytest.approx(sign * np.array([0, 1.5, 1]))
    assert capfd.readouterr() == ("", "")


def test_repeated_entries_add_up_and_the_matrix_is_left_alone():
    matrix = sparse.csr_array(([1.0, 3.0], [0, 0], [0, 2]), shape=(1, 1))
    assert solve_linear([1], matrix, 8, np.inf, 0, np.inf).x == pytest.approx([2])
    assert matrix.nnz == 2


@pytest.mark.parametrize(
    ("matrix", "row_lower", "lower", "upper", "status"),
    [
        ([[1, 1]], 5, 0, 1, "infeasible"),
        ([[1, 1]], 0, 2, 1, "infeasible"),
        ([[1, -1]], 0, 0, np.inf, "unbounded"),
        ([[]], 1, 0, 1, "infeasible"),
    ],
)
def test_a_program_without_an_optimum_says_why_and_gives_no_numbers(matrix, row_lower, lower, upper, status):
    found = solve_linear(-1, np.array(matrix), row_lower, np.inf, lower, upper)
    assert found.status == status
    assert np.isnan([found.objective, *found.x, *found.row_prices]).all()


def test_a_program_may_have_no_rows():
    assert solve_linear([1, -1], sparse.csr_array((0, 2)), [], [], 1, 2).x == pytest.approx([1, 2])


def test_options_reach_highs():
    options = {"presolve": "off", "simplex_iteration_limit": np.float64(0), "time_limit": 10}
    assert plant(maximize=True, options=options).status == "iteration limit reached"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"presolv": "off"}, "Did you mean 'presolve'"), ({"time_limit": -1}, "'time_limit' cannot be -1")],
)
def test_a_bad_option_is_named(options, message, capfd):
    with pytest.raises(InputError, match=message):
        plant(options=options)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("cost", "entry", "message"),
    [([1, 2], 1, "vectors as long as"), ([np.nan], 1, "not finite"), ([1], np.inf, "not finite")],
)
def test_bad_arrays_are_refused(cost, entry, message):
    with pytest.raises(InputError, match=message):
        solve_linear(cost, np.array([[entry]]), 0, 1, 0, 1)


def test_arrays_need_neither_pyomo_nor_ipopt():
    code = "import sys, rbsm_opt.solvers.linear; print({'pyomo', 'casadi', 'cyipopt'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("seed", range(60))
def test_the_units_of_rows_columns_and_money_change_nothing_real(seed):
    """A random program with a planted optimum, in units up to 24 orders of magnitude apart."""
    random = np.random.default_rng(seed)
    matrix = random.uniform(0.1, 1, (4, 6))
    x, prices = np.append(random.uniform(1, 2, 3), [0, 0, 0]), np.append(random.uniform(1, 2, 3), 0)
    limits, gains = matrix @ x + (prices == 0), prices @ matrix - (x == 0)
    spread = [0, 4, 12][seed % 3]
    rows, columns = (10 ** random.uniform(-spread, spread, size) for size in (4, 6))
    money, amount = 10 ** random.uniform(-22, 22, 2)
    scaled = rows[:, None] * matrix * columns
    found = solve_linear(
        money * gains * columns, scaled, -np.inf, amount * rows * limits, 0, np.inf, maximize=True
    )
    assert found.status == "optimal"
    assert found.x * columns / amount == pytest.approx(x, abs=1e-5)
    assert found.row_prices * rows / money == pytest.approx(prices, abs=1e-5)


@pytest.mark.parametrize(
    ("gains", "matrix", "limits", "upper", "x"),
    [
        ([1], [[1e-9]], 1, 1e12, [1e9]),
        ([1], [[1e-30]], 1, np.inf, [1e30]),
        ([1], [[1e16]], 1, np.inf, [1e-16]),
        ([1], [[1]], 1e25, np.inf, [1e25]),
        ([1], [[-1]], 0, 1e20, [1e20]),
        ([1e-8, 2e-8], [[1, 1]], 1e9, np.inf, [0, 1e9]),
        ([1e21, 2e21], [[1, 1]], 1, np.inf, [0, 1]),
        ([1, 1e-9, 2e-9], [[1, 0, 0], [0, 1, 1]], [1, 1e12], np.inf, [1, 0, 1e12]),
        ([0, 1], [[1, 1e-10]], 1, [1, 1e12], [0, 1e10]),
        ([1, 2], [[1, 1]], 1, 1e30, [0, 1]),
    ],
)
def test_numbers_beyond_the_range_of_highs_count(gains, matrix, limits, upper, x):
    found = solve_linear(gains, matrix, -np.inf, limits, 0, upper, maximize=True)
    assert (found.status, found.x) == ("optimal", pytest.approx(x, rel=1e-9, abs=0))


@pytest.mark.parametrize(
    ("cost", "matrix", "row_lower", "upper", "status"),
    [
        (1, [[1e-12]], 1, np.inf, "optimal"),
        (1, [[1e-12]], 1e-11, 1, "infeasible"),
        (1, [[1]], 2e-10, 1e-10, "infeasible"),
        (1, [[1]], 1e10 + 1, 1e10, "infeasible"),
        (-1e-12, [[1]], 0, np.inf, "unbounded"),
    ],
)
def test_the_verdict_does_not_depend_on_units(cost, matrix, row_lower, upper, status):
    assert solve_linear(cost, matrix, row_lower, np.inf, 0, upper).status == status


@pytest.mark.parametrize(
    ("seed", "spread"), [*product(range(150), [0]), *product([*range(30), 42, 201, 653, 1503], [6])]
)
def test_huge_bounds_that_stand_for_none_do_not_spoil_a_degenerate_optimum(seed, spread):
    """Rows and columns have units of up to `spread` orders of magnitude either way."""
    random = np.random.default_rng(seed)

    def some(size):
        return random.random(size) * (random.random(size) < 0.5)

    rows, columns = random.integers(2, 40, 2)
    matrix = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 0.3)
    x, prices = some(columns), some(rows)
    limits, gains = matrix @ x + (prices == 0) * some(rows), prices @ matrix - (x == 0) * some(columns)
    upper = 10.0 ** random.integers(6, 31, columns)
    of_rows, of_columns = (10 ** random.uniform(-spread, spread, size) for size in (rows, columns))
    matrix, limits, upper = of_rows[:, None] * matrix * of_columns, of_rows * limits, upper / of_columns
    found = solve_linear(gains * of_columns, matrix, -np.inf, limits, 0, upper, maximize=True)
    assert found.objective == pytest.approx(gains @ x, rel=1e-5, abs=1e-5)


def test_a_matrix_that_no_units_bring_into_range_is_refused():
    with pytest.raises(InputError, match=r"coefficient of column \d in row \d is too far"):
        solve_linear(1, [[1e40, 1], [1, 1e40]], 1, np.inf, 0, np.inf)


def test_a_false_claim_of_highs_is_caught(monkeypatch):
    run = LinearProgram._run
    monkeypatch.setattr(LinearProgram, "_run", lambda *given: replace(found := run(*given), x=found.x / 2))
    found = plant(maximize=True)
    assert found.status.startswith("inaccurate: complementarity fails at row")
    assert np.isnan(found.x).all()


def test_the_number_of_threads_may_change_between_solves():
    assert [plant(maximize=True, options={"threads": n}).objective for n in (1, 2, 1)] == [36] * 3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ({"matrix": [1, 2]}, "Give a matrix"),
        ({"matrix": [["a"]]}, "cannot be read"),
        ({"cost": "a"}, "cannot be read"),
        ({"lower": np.inf}, "column 0 is NaN, or infinite on the wrong side"),
        ({"options": "quick"}, "options must be a dictionary"),
    ],
)
def test_what_is_no_program_is_refused(spoil, message):
    given = {"cost": 1, "matrix": [[1]], "row_lower": 0, "row_upper": 1, "lower": 0, "upper": 1}
    with pytest.raises(InputError, match=message):
        solve_linear(**given | spoil)


def test_a_start_from_a_similar_programs_solution_saves_its_steps():
    options = {"presolve": "off"}
    first = plant(maximize=True, options=options)
    again = solve_linear([3, 6], MATRIX, -np.inf, LIMITS, 0, np.inf, maximize=True, start=first)
    assert first.iterations > again.iterations == 0
    assert again.objective == pickle.loads(pickle.dumps(again)).objective == pytest.approx(42)


def test_whole_numbers_are_kept_whole_and_have_no_prices():
    found = solve_linear([3, 5], [[1, 2]], 0, 4, 0, 3, maximize=True, integer=[False, True])
    assert (found.status, found.x) == ("optimal", pytest.approx([2, 1]))
    assert np.isnan(found.row_prices).all()
    assert solve_linear(1, [[2]], 1, 1, 0, 9, integer=True).status == "infeasible"


def test_a_search_among_integers_that_is_cut_short_gives_its_best_point_but_no_optimum():
    weights = np.random.default_rng(0).uniform(1, 2, (5, 30))
    options = {"mip_max_improving_sols": 1}
    found = solve_linear(-weights.sum(axis=0), weights, 0, 20, 0, 1, integer=True, options=options)
    assert found.status == "solution limit reached"
    assert (weights @ found.x <= 20).all()


def test_there_is_no_other_route_to_highs():
    route = re.compile(r"(import|from) highspy|\b(linprog|milp)\(")
    files = Path(rbsm_opt.__file__).parent.rglob("*.py")
    assert [file.name for file in files if route.search(file.read_text(encoding="utf-8"))] == ["linear.py"]
