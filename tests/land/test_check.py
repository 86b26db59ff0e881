from dataclasses import replace

import numpy as np
import pytest

import rbsm_opt as rb
from rbsm_opt.land import check, economy, submarkets
from rbsm_opt.land.limits import Limits
from rbsm_opt.land.mechanisms.attachment import Attachment
from rbsm_opt.land.mechanisms.budgets import Budgets
from rbsm_opt.land.mechanisms.owner_taxes import OwnerTaxes
from rbsm_opt.land.mechanisms.rising_costs import RisingCosts
from rbsm_opt.land.submarkets import RentGroup
from tests.land.cities import table, town
from tests.land.test_reference_cases import CASES


@pytest.fixture(scope="module")
def result(models):
    return rb.load(models / "prototype").solve("newton")


def failed(result, data=None, **changes):
    residuals = check.residuals(replace(result.city, data=data or result._data, **changes))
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
    values = getattr(result.city, field).copy()
    values.flat[0] += error
    assert conditions <= failed(result, **{field: values})


@pytest.mark.parametrize(("factor", "condition"), [(1 - 1e-6, "limits"), (1 + 1e-6, "shadow prices")])
def test_a_broken_limit_and_a_priced_slack_are_caught(result, factor, condition):
    rules = result._data.regulations
    assert failed(result, replace(result._data, regulations=replace(rules, limit=rules.limit * factor))) == {
        condition
    }


def test_rents_that_miss_their_rule_are_caught(monkeypatch):
    gap = RentGroup.gap
    monkeypatch.setattr(RentGroup, "gap", lambda *arguments: gap(*arguments) + 5)
    with pytest.raises(rb.ConvergenceError, match=r"rent level 5\.0e"):
        town(rent_level={"mean": 2}).solve("newton")


def test_a_rent_rule_that_the_solvers_overlook_is_caught(monkeypatch):
    groups = economy.rent_groups
    monkeypatch.setattr(
        economy, "rent_groups", lambda *given: [replace(g, rule=None) for g in groups(*given)]
    )
    with pytest.raises(rb.ConvergenceError, match=r"rent level 2\.0e"):
        town(rent_level={"mean": 2}).solve("newton")


@pytest.mark.parametrize(("closed", "condition"), [("option", "supply"), ("bid", "location")])
def test_what_the_solvers_close_wrongly_is_caught(monkeypatch, closed, condition):
    def close(limits, buildable, bidding):
        masks = {"option": buildable.copy(), "bid": bidding.copy()}
        masks[closed][1, 0, 0] = False
        return np.zeros(len(limits.room), bool), masks["option"], masks["bid"]

    monkeypatch.setattr(submarkets, "_close", close)
    with pytest.raises(rb.ConvergenceError, match=condition):
        town().solve("newton")


def test_a_limit_that_the_solvers_take_for_full_is_caught(monkeypatch):
    stated = Limits.of
    monkeypatch.setattr(Limits, "of", lambda data: replace(stated(data), room=np.zeros(1)))
    with pytest.raises(rb.ConvergenceError, match="shadow prices"):
        town(regulations=table("regulation,zone,limit; cap,north,5")).solve("newton")


def test_a_wrong_total_of_new_units_is_caught():
    result = town(options=table("zone,type,stock; centre,flat,30; north,flat,0")).solve("newton")
    assert "supply" in failed(result, replace(result._data, counts=result._data.counts * 1.001))


def test_only_a_limit_without_room_has_an_infinite_price_and_it_has_no_other():
    result = town(regulations=table("regulation,zone,limit; cap,north,0; cap,south,500")).solve("newton")
    assert not failed(result)
    for prices in ([0.0, 0.0], [np.inf, np.inf], [np.inf, -1.0]):
        assert "shadow prices" in failed(result, shadow_prices=np.array(prices))


def test_a_rent_where_nothing_stands_is_caught():
    result = town(barred=table("zone,type; north,flat")).solve("newton")
    assert failed(result, rents=np.nan_to_num(result.city.rents)) == {"rents"}


def test_the_huge_income_of_an_empty_cluster_does_not_loosen_the_check_of_attributes():
    result = town(
        agents=table("agent,count,income; rich,30,30; poor,70,10; nobody,0,1e15"),
        attributes={"neighbours": {"of": "income", "over": "agents", "as": "mean"}},
    ).solve("newton")
    assert failed(result, attributes=result.city.attributes + 1e-3) == {"attributes"}


@pytest.mark.parametrize(
    ("field", "condition"),
    [("sizes", "supply"), ("reserves", "vacancy"), ("budget", "location"), ("travel", "attributes")],
)
def test_a_regions_input_that_the_solvers_get_wrong_is_caught(field, condition):
    result = rb.load(CASES / "region-with-budgets/model").solve("newton")
    data = result._data
    backwards = tuple(replace(reach, travel=reach.travel.T) for reach in data.attributes.reaches)
    wrong = {
        "sizes": {"sizes": data.sizes * 1.0001},
        "reserves": {"reserves": data.reserves + 1e-4},
        "budget": {"cutoffs": data.cutoffs.raised(1e-4)},
        "travel": {"attributes": replace(data.attributes, reaches=backwards)},
    }
    assert not failed(result)
    assert condition in failed(result, replace(data, **wrong[field]))


@pytest.mark.parametrize(
    ("case", "mechanism", "hook"),
    [
        ("region-with-budgets", Budgets, "bid"),
        ("region-that-responds", Attachment, "bid"),
        ("region-that-responds", RisingCosts, "cost"),
        ("region-with-caps", OwnerTaxes, "cost"),
    ],
)
def test_no_solver_shares_the_hook_by_which_a_structural_mechanism_is_checked(
    monkeypatch, case, mechanism, hook
):
    right = getattr(mechanism, hook)
    monkeypatch.setattr(mechanism, hook, lambda self, city: 1.001 * right(self, city))
    with pytest.raises(rb.ConvergenceError, match="fails the check"):
        rb.load(CASES / case / "model").solve("newton")
