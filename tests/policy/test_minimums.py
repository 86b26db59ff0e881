"""A minimum that the stock already meets is slack, and a policy may leave it so."""

import pytest
from pytest import approx

import rbsm_opt as rb
from tests.land.cities import table, town

WELFARE = {"maximize": "welfare"}


def city(north, south):
    """Ten homes stand in the north, and none in the south."""
    return town(
        options=table("zone,type,stock; north,house,10; north,flat,0; south,house,0; south,flat,0"),
        regulations=table(f"regulation,zone,limit,sense; floor,north,{north},min; floor,south,{south},min"),
    )


def test_levels_that_leave_it_slack_are_choices():
    limit = {"zone": "north", "levels": [0, 2, 80]}
    best = rb.optimize(city(5, 0), WELFARE | {"limit": limit})
    assert city(85, 0).solve().welfare < best.baseline.welfare
    assert best.decisions["value"].item() in (0, 2)
    assert best.gain == approx(0, abs=1e-8)


@pytest.mark.parametrize("formulation", ["clearing", "reduced"])
def test_it_forces_no_change_on_a_minimum_that_moves_with_it(formulation):
    best = rb.optimize(
        city(5, 70), WELFARE | {"limit": {"bounds": [-3, 10]}}, formulation=formulation, starts=1
    )
    assert best.decisions["value"].item() == approx(-3)
    assert best.gain == approx(city(2, 67).solve().welfare - best.baseline.welfare)
    assert best.gain > 0.1


@pytest.mark.parametrize("formulation", ["clearing", "reduced"])
def test_a_change_in_it_counts_from_where_it_stands(formulation):
    policy = {
        "maximize": "limit_change",
        "limit": {"zone": "north", "bounds": [0, 20]},
        "constraint": {"outcome": "limit_change", "at_most": 1},
    }
    best = rb.optimize(city(5, 0), policy, formulation=formulation, starts=1)
    assert best.decisions["value"].item() == approx(1)


def test_it_falls_no_lower_than_0():
    best = rb.optimize(
        city(5, 0), {"minimize": "limit_change", "limit": {"zone": "north", "bounds": [-9, 0]}}, starts=1
    )
    assert best.decisions["value"].item() == approx(-5)
