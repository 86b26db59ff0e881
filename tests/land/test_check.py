from dataclasses import replace

import numpy as np
import pytest

import rbsm_opt as rb
from rbsm_opt.land import check


@pytest.fixture(scope="module")
def result(models):
    return rb.load(models / "prototype").solve("newton")


def failed(result, data=None, **changes):
    residuals = check.residuals(data or result._data, result._layout, replace(result._found, **changes))
    return set(check.failures(residuals))


def test_an_equilibrium_passes(result):
    assert not failed(result)


@pytest.mark.parametrize("error", [1e-4, np.nan])
@pytest.mark.parametrize(
    ("field", "conditions"),
    [
        ("located", {"location", "housed"}),
        ("new_units", {"supply", "location"}),
        ("vacant", {"vacancy"}),
        ("rents", {"rents", "supply", "rent level"}),
        ("levels", {"rents"}),
        ("attributes", {"attributes", "rents"}),
        ("shadow_prices", {"supply"}),
    ],
)
def test_one_wrong_number_is_caught(result, field, conditions, error):
    values = getattr(result._found, field).copy()
    values.flat[0] += error
    assert conditions <= failed(result, **{field: values})


@pytest.mark.parametrize(("factor", "condition"), [(1 - 1e-6, "limits"), (1 + 1e-6, "shadow prices")])
def test_a_broken_limit_and_a_priced_slack_are_caught(result, factor, condition):
    rules = result._data.regulations
    assert failed(result, replace(result._data, regulations=replace(rules, limit=rules.limit * factor))) == {
        condition
    }
