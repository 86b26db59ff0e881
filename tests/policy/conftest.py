import pytest

import rbsm_opt as rb
from tests.policy.policies import mixing


@pytest.fixture(scope="session")
def prototype(models):
    return rb.load(models / "prototype")


@pytest.fixture(scope="session")
def mixed(prototype):
    """The least outlay that makes the poor 45% of every zone."""
    return rb.optimize(prototype, mixing(0.45), starts=1)
