import pytest

import rbsm_opt as rb


@pytest.fixture(scope="session")
def prototype(models):
    return rb.load(models / "prototype")
