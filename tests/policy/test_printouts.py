"""Printouts use the model's money, nouns and names, while tables keep its own numbers and labels."""

import re

import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.policy import sensitivities, stress, trade_off
from tests.land.cities import table
from tests.policy.test_two_zones import MUS, POOR_IN_NORTH, VOUCHER, city

WORDS = {
    "money": {"symbol": "$", "scale": 1000, "period": "month"},
    "nouns": {"agents": "households", "units": "homes"},
    "names": {"zone": {"north": "Northgate"}},
}
MIX = {"name": "mix", "outcome": "share", "agent": "poor", "by": "zone"}


def test_constraints_are_in_the_models_words(threads):
    """The outlay is 100 s logit(s), whose slope at a share of 0.6 is 100 (ln 1.5 + 2.5)."""
    policy = {
        "minimize": "outlay",
        "subsidy": VOUCHER,
        "constraint": MIX | {"zone": "north", "at_least": 0.6},
    }
    best = rb.optimize(city(**WORDS), policy, starts=1)
    assert "Minimize outlay: $0 a month at the baseline, $24,328 a month with the policy." in str(best)
    assert re.search(r"'mix' binds, with a shadow price of \$2,90[56] a month for each 1%", str(best))
    assert best.shadow_price("mix", "north") == approx(290.55, rel=1e-4)
    assert "$28,071 a month" in str(stress(best, MUS, executor=threads))  # 50 v expit(v), where v = 2 ln 1.5


def test_the_aim_has_the_models_names_and_its_key_keeps_the_labels():
    policy = {"maximize": POOR_IN_NORTH, "subsidy": VOUCHER | {"bounds": None, "levels": [0, 1]}}
    best = rb.optimize(city(**WORDS), policy)
    assert "Maximize share (poor; Northgate): 50% at the baseline" in str(best)
    assert best.objective_name == "share (poor; north)"


@pytest.mark.parametrize(
    ("rule", "sentence"),
    [
        (MIX | {"at_most": 0.4}, "at most 40%, and the closest is 50%, in 'Northgate' and 'south'."),
        (POOR_IN_NORTH | {"at_least": 0.62249}, "at least 62.2%, and the closest is 62.2% (0.0031% less)."),
        ({"outcome": "outlay", "at_least": 40}, "$40,000 a month, and the closest is $31,123 a month."),
        ({"outcome": "located", "at_least": 101}, "101 households, and the closest is 100 households."),
    ],
)
def test_what_cannot_be_met_is_in_the_models_words(rule, sentence):
    policy = {
        "minimize": "outlay",
        "subsidy": VOUCHER | {"bounds": None, "levels": [0, 1]},
        "constraint": rule,
    }
    with pytest.raises(rb.InfeasibleError) as caught:
        rb.optimize(city(**WORDS), policy)
    assert sentence in str(caught.value)


def test_the_points_of_a_trade_off_are_in_the_models_words():
    second = {"maximize": POOR_IN_NORTH, "points": 3}
    policy = {"minimize": "outlay", "subsidy": VOUCHER | {"bounds": [0, 1]}, "trade_off": second}
    curve = trade_off(city(**WORDS), policy, starts=1)
    printed = " ".join(str(curve).split())
    assert "first, $ a month second, % price outlay, $ a month" in printed
    assert printed.endswith("3 31,122.97 62.24593 31,122.97 solved")
    assert "a month for each 1%" in str(curve)
    assert curve.table.loc[3, ["first", "second"]].tolist() == approx([31.123, 0.62246], rel=1e-4)


@pytest.mark.parametrize(("declared", "remedy"), [(True, 'submarket = "homes"'), (False, 'agent = "poor"')])
@pytest.mark.parametrize("outcome", ["rent", "rent_burden"])
def test_a_mean_over_separate_submarkets_is_refused(outcome, declared, remedy):
    agents = table("agent,count,income,submarket; poor,50,5,homes; rich,50,9,homes; shops,100,7,work")
    result = city(
        agents=agents if declared else agents.drop(columns="submarket"),
        types=table("type,submarket; house,homes; shop,work" if declared else "type; house; shop"),
        options=table("zone,type,stock; north,house,50; south,house,50; north,shop,20; south,shop,80"),
        barred=None if declared else table("agent,type; poor,shop; rich,shop; shops,house"),
        rent_level=[{"agent": "poor", "mean": 1}, {"agent": "shops", "mean": 3}],
    ).solve("newton")
    for by in [], ["zone"]:
        with pytest.raises(rb.InputError, match=f"separate submarkets.*{remedy}"):
            sensitivities(result, {"outcome": outcome, "by": by}, "subsidy")
    assert len(sensitivities(result, {"outcome": outcome, "by": "type"}, "subsidy")) == 2
    assert len(sensitivities(result, {"outcome": outcome, "agent": ["poor", "rich"]}, "subsidy")) == 1
