"""Tastes for neighbours, where zones have qualities that the model does not observe."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.calibration.regions import with_quality
from tests.calibration.test_calibrate import warned


@pytest.fixture(scope="module")
def region():
    return with_quality(0.0, seed=0)


@pytest.mark.parametrize("taste", [0.0, 0.4])
def test_instruments_give_errors_as_wide_as_the_estimates_spread(taste):
    rows = []
    for seed in range(10):
        model, truth = with_quality(taste, seed)
        found = rb.calibrate(model, truth.tables(), instruments="houses", reference="low")
        rows.append(found.estimates.loc["taste", "neighbours", "high"])
        assert found.tastes.loc["high", "neighbours"] == approx(rows[-1]["estimate"], abs=0.02)
    scores = np.array([(row["estimate"] - 3 * taste) / row["std_error"] for row in rows])
    assert abs(scores.mean()) < 0.8
    assert 0.5 < scores.std() < 1.5


def test_the_estimate_is_the_ratio_of_two_regressions(region):
    """With one instrument: its slope in the log odds, over its slope in the neighbours' income."""
    model, truth = region
    cells = truth.location.unstack("agent").reset_index().merge(model.tables["zones"])
    x = np.column_stack([cells["houses"], cells["access"], cells["type"] == "house", np.ones(len(cells))])
    sides = np.column_stack([np.log(cells["high"] / cells["low"]), truth.attributes.loc[cells["zone"]]])
    odds, income = np.linalg.lstsq(x, sides, rcond=None)[0][0]
    found = rb.calibrate(model, truth.location, instruments="houses", reference="low")
    assert found.estimates.loc[("difference", "neighbours", "high"), "estimate"] == approx(odds / income)


@pytest.mark.parametrize(("instruments", "cause"), [((), "unobserved qualities"), ("noise", "are weak")])
def test_a_taste_that_is_not_identified_is_not_written_into_the_model(region, instruments, cause):
    model, truth = region
    assumed = model.replace(tastes=model.tables["tastes"].assign(neighbours=[0, 0.1, 0.2]))
    found = rb.calibrate(assumed, truth.tables(), instruments=instruments, reference="low")
    assert (
        found.estimates.query("parameter == 'taste' and term == 'neighbours'")["status"]
        .eq("not identified")
        .all()
    )
    assert found.tastes["neighbours"].tolist() == approx([0, 0.1, 0.2])
    assert warned(found, cause)


def test_a_taste_that_only_mirrors_the_mix_is_not_identified_however_well_it_fits():
    random, zones = np.random.default_rng(0), [f"z{n}" for n in range(30)]
    high = random.binomial(1000, random.uniform(0.4, 0.6, 30))
    model = rb.LandMarket(
        agents=pd.DataFrame(
            {"agent": ["low", "high"], "count": [30_000 - high.sum(), high.sum()], "rich": [0, 1]}
        ),
        zones=pd.DataFrame({"zone": zones}),
        types=pd.DataFrame({"type": ["home"]}),
        tastes=pd.DataFrame({"agent": ["low", "high"], "neighbours": 0.0}),
        attributes={"neighbours": {"of": "rich", "over": "agents", "as": "mean"}},
    )
    found = rb.calibrate(model, pd.DataFrame({"zone": zones, "low": 1000 - high, "high": high}))
    assert not found.tastes["neighbours"].any()


def test_between_two_dates_a_lasting_quality_cancels_though_the_instrument_follows_it():
    """New houses went where quality is high, so in one cross-section they would prove a taste that is not."""
    random, (model, _) = np.random.default_rng(1), with_quality(0.0, seed=1)
    zones, quality = model.tables["zones"], random.normal(0, 0.3, 100)
    built = (1500 + 2000 * quality + random.normal(0, 500, 100)).clip(50)
    before = pd.DataFrame({"zone": zones["zone"], "house": 1000.0, "flat": 2000.0})
    dates = {}
    for year, stock in {2000: before, 2010: before.assign(house=1000 + built)}.items():
        true = model.replace(
            agents=model.tables["agents"].assign(count=(stock["house"] + stock["flat"]).sum() / 3),
            options=stock,
            tastes=model.tables["tastes"].assign(space=[0, 1, 2]),
            bids=quality[:, None, None] * np.arange(3) + random.normal(0, 0.03, (100, 2, 3)),
        )
        dates[year] = true.solve("newton").location
    start = true.replace(
        bids=None, zones=zones.assign(built=built), rent_level=None, supply={"entry": "free"}
    )
    one, two = (
        rb.calibrate(start, seen, instruments="built", reference="low").estimates.loc[
            "difference", "neighbours", "high"
        ]
        for seen in (dates[2010], dates)
    )
    assert one["low"] > 0.5
    assert two["low"] < 0 < two["high"] < 0.3


def test_unobserved_quality_widens_the_errors_of_other_tastes(region):
    """Each zone's quality has a spread of 0.5 between the outer clusters, and access one of 1."""
    model, truth = region
    found = rb.calibrate(model, truth.location, reference="low")
    error = found.estimates.loc[("difference", "access", "high"), "std_error"]
    assert error == approx(0.5 / np.sqrt(100), rel=0.3)


@pytest.mark.parametrize(
    ("name", "message"), [("access", "is a term of tastes"), ("huoses", "Did you mean 'houses'")]
)
def test_a_bad_instrument_is_explained(region, name, message):
    with pytest.raises(rb.InputError, match=message):
        rb.calibrate(region[0], region[1].location, instruments=name)
