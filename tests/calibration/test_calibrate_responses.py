"""Elasticities in and out, budgets, and a survey's mean rents."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from tests.calibration.test_calibrate import from_zeros, gap, tastes, warned
from tests.land.cities import table
from tests.land.test_reference_cases import CASES

RANDOM, ZONES = np.random.default_rng(0), [f"z{n}" for n in range(12)]
HOMES = pd.DataFrame(RANDOM.uniform(400, 900, (12, 2)), pd.Index(ZONES, name="zone"), ["cheap", "dear"])
RENTS = RANDOM.uniform(0.9, 1.1, (12, 1)) * pd.DataFrame({"cheap": 0.7, "dear": 1.3}, HOMES.index)
POOR = RANDOM.uniform(0.3, 0.7, 12) * HOMES.sum(axis=1)
HOUSEHOLDS = pd.DataFrame({"poor": POOR, "rich": HOMES.sum(axis=1) - POOR})


def calibrated(money=1.0, more=(), model=(), **options):
    """2% of the homes are new, and 5% more are assumed to be vacant."""
    given = {
        "agents": HOUSEHOLDS.sum()
        .rename_axis("agent")
        .to_frame("count")
        .assign(income=[2 * money, 7 * money]),
        "zones": HOMES[[]].reset_index(),
        "types": table("type; cheap; dear"),
        "options": (0.98 * HOMES).reset_index(),
        "supply": {"entry": "free"},
    }
    tables = {"location": HOUSEHOLDS, "units": HOMES, "rents": money * RENTS}
    observed = {name: frame.reset_index() for name, frame in tables.items()} | dict(more)
    return rb.calibrate(
        rb.LandMarket(**given | dict(model)), observed, **{"constants": True, "vacancy": 0.05} | options
    )


@pytest.fixture(scope="module")
def usual():
    return calibrated()


@pytest.fixture(scope="module")
def plain():
    return calibrated(responses=False)


def assert_as_observed(result, money=1.0):
    assert result.rents.to_numpy() == approx(money * RENTS.to_numpy())
    assert (result.units - result.vacant).to_numpy() == approx(HOMES.to_numpy())
    assert result.totals("zone", "agent")["agents"].unstack().loc[ZONES].to_numpy() == approx(
        HOUSEHOLDS.to_numpy()
    )
    assert result.new_units.sum() == approx(0.02 * HOMES.sum().sum())


def elasticities(found):
    """From plain solves with 1% more homes in one zone, and in all."""
    model, base = found.market, found.equilibrium
    options = model.tables["options"].set_index(["zone", "type"])
    rises = []
    for where in ["z3"], ZONES:
        added = 0.01 * base.units.loc[where].stack().reindex(options.index, fill_value=0)
        rents = model.replace(options=options.assign(stock=options["stock"] + added)).solve("newton").rents
        rises.append(
            100 * ((rents - RENTS) * HOMES).sum(axis=1) / HOMES.sum(axis=1) / np.average(RENTS, weights=HOMES)
        )
    return rises[0]["z3"] - rises[0].drop("z3").mean(), rises[1].mean()


def test_the_defaults_hold_and_the_base_year_is_as_observed(usual):
    assert_as_observed(usual.market.solve("newton", start=False))
    assert elasticities(usual) == approx([-0.15, -0.5], rel=0.1)
    assert usual.responses()["model"][:3].tolist() == approx([-0.15, -0.5, 2], rel=0.01)
    assert "Assumed, and not estimated: local_rent = -0.15" in str(usual)
    assert usual.tables()["responses"]["published"][0] == -0.14


def test_other_elasticities_can_be_asked_for_and_hold_in_a_forecast():
    found = calibrated(responses={"local_rent": -0.3, "regional_rent": -1.0, "supply": 1.0})
    assert_as_observed(found.equilibrium)
    assert elasticities(found) == approx([-0.3, -1.0], rel=0.1)
    paths = [
        rb.forecast(
            found.market,
            {"periods": [0, 200], "change": {"table": "agents", "column": "count", "times": x}},
            formulation="newton",
        )
        for x in (1.5, 1.6)
    ]
    built, rent = (paths[1].totals[name][200] - paths[0].totals[name][200] for name in ("built", "mean_rent"))
    assert built / found.equilibrium.units.sum().sum() / rent == approx(1.0, rel=0.2)


def test_the_money_of_rents_does_not_matter(usual):
    found = calibrated(money=1000.0)
    assert_as_observed(found.equilibrium, 1000.0)
    assert found.market.mu == approx(usual.market.mu / 1000)
    assert found.responses()["model"].tolist() == approx(usual.responses()["model"].tolist(), rel=1e-4)


def test_they_can_be_left_out_and_a_models_own_are_kept(plain):
    assert not {"attachment", "migration", "demolition"} & plain.market.settings.keys()
    assert plain.market.mu == approx(4 / np.median(RENTS))
    own = {"attachment": [{"by": "type", "strength": 0.2}], "migration": {"rate": 0.5, "outside": 0}, "mu": 3}
    found = calibrated(model=own)
    assert_as_observed(found.equilibrium)
    assert (found.market.settings["attachment"], found.market.mu) == (own["attachment"], 3)
    assert found.market.settings["migration"]["rate"] == 0.5
    assert "cost_slopes" in found.market.tables


def test_a_response_that_cannot_be_had_is_reported():
    found = calibrated(responses={"regional_rent": -9})
    assert warned(found, "and not -9 for 'poor' and 'rich'")
    assert_as_observed(found.equilibrium)


def test_a_budget_leaves_the_base_year_as_observed():
    found = calibrated(model={"budget": {"share": 0.5, "softness": 0.2}})
    assert_as_observed(found.market.solve("newton", start=False))
    assert found.equilibrium.rent_burden["limit"].tolist() == [1, 3.5]


@pytest.mark.parametrize("case", ["region-with-budgets", "region-that-responds"])
def test_tastes_are_recovered_beside_a_models_own_mechanisms(case):
    model = rb.load(CASES / case / "model")
    truth = model.solve("newton")
    agents = model.tables["agents"].assign(count=truth.counts.to_numpy())
    found = rb.calibrate(from_zeros(model).replace(agents=agents), truth.tables())
    assert found.tastes.to_numpy() == approx(tastes(model).to_numpy(), abs=1e-5)
    assert gap(found.equilibrium, truth) < 1e-6


def test_clusters_are_sorted_within_zones_to_pay_their_mean_rents():
    bill, counts = (RENTS * HOMES).sum().sum(), HOUSEHOLDS.sum()
    means = {"poor": 0.85, "rich": (bill - 0.85 * counts["poor"]) / counts["rich"]}
    for survey in means, {"poor": 0.85}, {name: 1.1 * rent for name, rent in means.items()}:
        found = calibrated(
            more={"cluster_rents": pd.Series(survey, name="rent").rename_axis("agent")}, responses=False
        )
        assert_as_observed(found.equilibrium)
        assert found.equilibrium.rent_burden["rent"].to_dict() == approx(means)
    assert warned(found, "scaled by -9%")
    assert warned(calibrated(more={"cluster_rents": table("agent,rent; poor,0.6")}), "The nearest is 0.7")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"responses": {"local_rent": 0.15}}, "below 0"),
        ({"responses": {"local": -0.15}}, "Did you mean 'local_rent'"),
        ({"responses": True, "constants": False}, "need constants"),
        (
            {"responses": {"supply": 1}, "model": {"cost_slopes": table("value; 0.01")}},
            "its own rising costs",
        ),
        ({"more": {"cluster_rents": table("agent,rent; poor,850; rich,1100")}}, "same money"),
        ({"more": {"cluster_rents": table("agent,rent; poor,0")}}, "above 0"),
        (
            {"more": {"cluster_rents": table("agent,rent; poor,1"), "rents": None}},
            "needs constants, the table rents",
        ),
        ({"model": {"budget": {"share": 0.5, "softness": 0.2}}, "estimate": "mu"}, "at the model's mu"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(rb.InputError, match=message):
        calibrated(**options)


def test_the_command_takes_responses(plain, tmp_path, capsys):
    plain.market.save(tmp_path / "model")
    plain.equilibrium.save(tmp_path / "seen")
    command = [
        "calibrate",
        str(tmp_path / "model"),
        "--observed",
        str(tmp_path / "seen"),
        "--constants",
        "--responses",
    ]
    assert main([*command, "local_rent=-0.2", "supply=1"]) == 0
    assert "local_rent = -0.2, regional_rent = -0.5, supply = 1" in capsys.readouterr().out
    assert main([*command, "none"]) == 0
    assert "the model has no attachment" in capsys.readouterr().out
    assert main([*command, "supply"]) == 2
