from itertools import islice

import pytest

from rbsm_opt.assignment.solving import ExtremeSolver


@pytest.fixture
def no_second_attempt(monkeypatch):
    """Keeps bracketing from making up for a closed form whose answer fails the certificate."""
    attempts = ExtremeSolver._attempts

    def first(solver, extreme):
        with_proof = solver.bids.has_budgets
        return islice(attempts(solver, extreme), bool(solver.programs) + 1 + with_proof)

    monkeypatch.setattr(ExtremeSolver, "_attempts", first)
