"""Rent caps and taxes on owners along a forecast."""

import pytest
from pytest import approx

import rbsm_opt as rb
from tests.land.cities import table
from tests.land.test_caps_and_taxes import growing
from tests.land.test_responding import village

SCENARIO = {"periods": [2025, 2026, 2027, 2031], "movers": 0.1}


def test_a_capped_region_at_rest_keeps_its_rents_and_gaps():
    model = village(agents=table("agent,count; all,90"), reserve_rent=0.0, rent_caps=table("zone,value; a,1"))
    path = rb.forecast(model, SCENARIO)
    first, *later = (period.stock for period in path.periods.values())
    assert "gap" not in path.totals  # a sum over options would mean nothing
    assert first["gap"].max() > 0.1
    for stock in later:
        assert stock[["rent", "vacant", "gap"]].to_numpy() == approx(
            first[["rent", "vacant", "gap"]], abs=1e-6
        )


def test_a_sudden_cap_empties_units_no_faster_than_tenants_leave():
    model = growing(reserve_rent=0.0, rent_caps=table("zone,value; a,9"))
    change = {"table": "rent_caps", "where": {"zone": "a"}, "set": 0.4, "from": 2026}
    before, after, *_ = rb.forecast(model, SCENARIO | {"change": [change]}).periods.values()
    assert after.rents["home"]["a"] == approx(0.4)
    assert after.city.located[0].sum() == approx(0.9 * before.city.located[0].sum(), rel=1e-3)


@pytest.mark.parametrize("delay", [0, 1])
def test_a_tax_acts_like_higher_costs_and_demolition_rents(delay):
    def path(cost, tax):
        model = growing(
            costs=table(f"value; {1 + cost}"),
            demolition={"scale": 1.0},
            demolition_rents=table(f"value; {cost - 2}"),
            owner_taxes=table(f"value; {tax}"),
            reserve_rent=0.0,
        )
        return rb.forecast(model, SCENARIO | {"building_delay": delay}).stock.to_numpy()

    assert path(0, 0.5) == approx(path(0.5, 0), rel=1e-7)
