import pytest

import rbsm_opt as rb


@pytest.fixture(scope="session")
def prototype(models):
    return rb.load(models / "prototype")


@pytest.fixture
def without_rivals(request, monkeypatch):
    """The search for other equilibria is most of a small problem's time. Tests that speak of it keep it."""
    if "equilibri" not in request.node.name:
        monkeypatch.setattr("rbsm_opt.policy.proof._rival_equilibria", lambda result, seed: [])
