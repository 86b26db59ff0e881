import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.solvers.linear import solve_linear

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
    [([1, 2], 1, "'cost' has shape"), ([np.nan], 1, "'cost' holds NaN"), ([1], np.inf, "not finite")],
)
def test_bad_arrays_are_refused(cost, entry, message):
    with pytest.raises(InputError, match=message):
        solve_linear(cost, np.array([[entry]]), 0, 1, 0, 1)


def test_arrays_need_neither_pyomo_nor_ipopt():
    code = "import sys, rbsm_opt.solvers.linear; print({'pyomo', 'casadi', 'cyipopt'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
