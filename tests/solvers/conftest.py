import signal

import numpy as np
import pytest
from scipy import sparse


@pytest.fixture
def check_derivatives():
    """Compares an evaluator's gradient, Jacobian and Hessian with central differences."""

    def differences(function, x):
        return np.array(
            [(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
        ).T

    def check(evaluator, x):
        multipliers = np.linspace(-1.3, 2.1, len(evaluator.constraints(x)))

        def jacobian(x):
            entries = evaluator.jacobian(x), evaluator.jacobianstructure()
            return sparse.coo_array(entries, shape=(len(multipliers), len(x))).toarray()

        entries = evaluator.hessian(x, multipliers, 0.7), evaluator.hessianstructure()
        hessian = sparse.coo_array(entries, shape=(len(x), len(x))).toarray()
        curvature = differences(lambda x: 0.7 * evaluator.gradient(x) + multipliers @ jacobian(x), x)
        assert evaluator.gradient(x) == pytest.approx(differences(evaluator.objective, x), rel=1e-6, abs=1e-7)
        assert jacobian(x) == pytest.approx(differences(evaluator.constraints, x), rel=1e-6, abs=1e-7)
        assert hessian == pytest.approx(np.tril(curvature), rel=1e-6, abs=1e-7)

    return check


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C. A job in the background ignores the signal, so Python's usual handler is put in."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, before)
