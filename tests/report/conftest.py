import pytest

import rbsm_opt as rb


@pytest.fixture(scope="session")
def prototype(models):
    return rb.load(models / "prototype").solve()


@pytest.fixture(scope="session")
def path(prototype, models):
    return rb.forecast(prototype.market, models / "prototype/scenarios/growth.toml", formulation="newton")


@pytest.fixture(scope="session")
def solved(models):
    """The bundled region."""
    return rb.load(models / "region").solve("newton")
