"""Awkward scales and degenerate cities."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from tests.land.cities import FORMULATIONS, random_city, table, town

each_formulation = pytest.mark.parametrize("formulation", FORMULATIONS)
MEAN_INCOME = {"neighbours": {"of": "income", "over": "agents", "as": "mean"}}


@pytest.fixture(scope="module")
def city():
    return synthetic_city(3, 2, 4, seed=1)


@pytest.fixture(scope="module")
def baseline(city):
    result = city.solve("newton")
    assert result.shadow_prices.any()
    return result


def scaled(rows, factor, *columns):
    return rows.assign(**{column: rows[column] * factor for column in columns})


@each_formulation
@pytest.mark.parametrize("shift", [800, -1000])
def test_a_shift_in_all_bids_moves_only_the_levels(city, baseline, formulation, shift):
    result = city.replace(subsidies=pd.DataFrame({"value": [shift]})).solve(formulation)
    assert result.location.to_numpy() == approx(baseline.location.to_numpy())
    assert result.levels.to_numpy() == approx(baseline.levels.to_numpy() - shift, abs=1e-7)


@each_formulation
@pytest.mark.parametrize("rate", [1.5e5, 1e-6])
def test_the_currency_does_not_matter(city, baseline, formulation, rate):
    tables = city.tables
    result = city.replace(
        mu=1 / rate,
        lambda_=1 / rate,
        agents=scaled(tables["agents"], rate, "income"),
        tastes=scaled(tables["tastes"], rate, "size", "access", "mean_floors"),
        bids=scaled(tables["bids"], rate, "value"),
        costs=scaled(tables["costs"], rate, "value"),
    ).solve(formulation)
    assert result.location.to_numpy() == approx(baseline.location.to_numpy())
    assert result.rents.to_numpy() / rate == approx(baseline.rents.to_numpy(), abs=1e-7)
    assert result.shadow_prices.to_numpy() / rate == approx(baseline.shadow_prices.to_numpy(), abs=1e-7)


@each_formulation
@pytest.mark.parametrize("population", [100, 10_000_000])
def test_the_size_of_the_population_does_not_matter(city, baseline, formulation, population):
    tables, factor = city.tables, population / baseline.location.sum()
    result = city.replace(
        agents=scaled(tables["agents"], factor, "count"),
        regulations=scaled(tables["regulations"], factor, "limit"),
    ).solve(formulation)
    assert result.location.to_numpy() == approx(baseline.location.to_numpy() * factor)
    assert result.rents.to_numpy() == approx(baseline.rents.to_numpy(), abs=1e-7)


@each_formulation
def test_an_empty_cluster_changes_nothing_and_has_no_level(formulation):
    agents = table("agent,count,income; nobody,0,99; rich,30,30; poor,70,10")
    result = town(agents=agents, attributes=MEAN_INCOME).solve(formulation)
    assert result.rents.to_numpy() == approx(town().solve("newton").rents.to_numpy())
    assert np.isnan(result.levels["nobody"])
    assert not result.location["nobody"].any()


@each_formulation
def test_one_cluster_in_one_option_fills_it(formulation):
    lone = rb.LandMarket(agents=table("agent,count; a,7"), zones=table("zone; z"), types=table("type; t"))
    result = lone.solve(formulation)
    assert result.location.tolist() == approx([7])
    assert result.levels["a"] == approx(-np.log(7) - np.euler_gamma)


@each_formulation
def test_one_zone_is_a_city_whose_other_zones_are_closed(formulation):
    closed = town(
        regulations=table("regulation,zone,limit; cap,north,0; cap,south,0"), attributes=MEAN_INCOME
    )
    result, alone = closed.solve(formulation), town(zones=table("zone,access; centre,1")).solve(formulation)
    assert result.rents.loc["centre"].to_numpy() == approx(alone.rents.loc["centre"].to_numpy())
    assert result.shadow_prices.tolist() == [np.inf, np.inf]
    assert result.rents.loc["north"].isna().all()
    assert result.attributes["neighbours"].tolist() == approx([16, np.nan, np.nan], nan_ok=True)


@each_formulation
@pytest.mark.parametrize(
    "closure",
    [
        {"barred": table("zone,type; centre,house")},
        {
            "types": table("type,space,houses; house,1,1; flat,0.5,0"),
            "regulations": table("regulation,zone,limit,weight; ban,centre,0,houses"),
        },
    ],
)
def test_a_closed_option_is_as_good_as_absent(formulation, closure):
    others = table("zone,type; centre,flat; north,house; north,flat; south,house; south,flat")
    result, expected = town(**closure).solve(formulation), town(options=others).solve("newton")
    assert result.units.to_numpy() == approx(expected.units.to_numpy())
    assert result.rents.to_numpy() == approx(expected.rents.to_numpy(), nan_ok=True)


@each_formulation
def test_stock_that_nobody_may_bid_on_stays_empty(formulation):
    options = table("zone,type,stock; centre,house,40; centre,flat,0; north,house,10")
    result = town(options=options, barred=table("zone,type; centre,house"), attributes=MEAN_INCOME).solve(
        formulation
    )
    assert result.new_units.sum() == approx(90)
    assert result.vacant.loc["centre", "house"] == 40
    assert "Nobody may bid on 40 units" in result.warnings[0]


@each_formulation
def test_a_zone_that_nobody_wants_is_left_empty(formulation):
    shunned = town(bids=table("zone,value; south,-2000"), attributes=MEAN_INCOME).solve(formulation)
    expected = town(zones=table("zone,access; centre,1; north,0.4")).solve("newton")
    assert shunned.units.to_numpy() == approx(np.vstack([expected.units, [0, 0]]))


@pytest.mark.parametrize("formulation", ["clearing", "reduced", "newton", "fixed-point"])
def test_a_prohibitive_bid_or_cost_acts_as_a_ban(formulation):
    costs = table("zone,type,value; ,house,0.9; ,flat,0.4; north,house,1e9")
    result = town(bids=table("agent,zone,value; rich,south,-1e9"), costs=costs).solve(formulation)
    banned = town(barred=table("agent,zone,type; rich,south,; ,north,house")).solve("newton")
    assert result.location.to_numpy() == approx(banned.location.to_numpy())


@each_formulation
def test_identical_regulations_share_one_shadow_price(formulation):
    once = town(regulations=table("regulation,zone,limit; a,centre,35")).solve("newton")
    twice = town(regulations=table("regulation,zone,limit; a,centre,35; b,centre,35")).solve(formulation)
    assert twice.distance(once) < 1e-7
    assert twice.shadow_prices.tolist() == approx([once.shadow_prices.iloc[0] / 2] * 2)


@pytest.mark.parametrize("formulation", ["clearing", "reduced", "entropy", "dual", "newton"])
@pytest.mark.parametrize("gap", [1e-5, 1e-7])
def test_of_two_limits_that_nearly_coincide_the_tighter_has_the_price(formulation, gap):
    rules = table(f"regulation,zone,limit; tight,centre,35; loose,centre,{35 * (1 + gap)}")
    once = town(regulations=rules[:1]).solve("newton").shadow_prices.iloc[0]
    twice = town(regulations=rules).solve(formulation, max_iterations=40)
    assert twice.shadow_prices.tolist() == approx([once, 0], abs=1e-7)


@each_formulation
def test_a_limit_at_exactly_the_free_use_has_no_price(formulation):
    free = town().solve("newton")
    cap = pd.DataFrame({"regulation": ["cap"], "zone": "centre", "limit": free.units.loc["centre"].sum()})
    result = town(regulations=cap).solve(formulation)
    assert result.distance(free) < 1e-7
    assert result.shadow_prices.iloc[0] == approx(0, abs=1e-7)


@each_formulation
def test_a_tiny_limit_is_met(formulation):
    result = town(regulations=table("regulation,zone,limit; cap,centre,0.0001")).solve(formulation)
    assert result.units.loc["centre"].sum() == approx(1e-4, rel=1e-7)


@pytest.mark.parametrize("mu", [0.01, 1, 20])
@pytest.mark.parametrize("lambda_", [0.01, 1, 20])
def test_scales_from_random_to_nearly_deterministic(mu, lambda_):
    unique = synthetic_city(3, 2, 4, externality=0, seed=1).replace(mu=mu, lambda_=lambda_)
    reference = unique.solve("newton")
    for formulation in ("clearing", "reduced", "entropy", "dual"):
        assert unique.solve(formulation).distance(reference) < 1e-6
    feedback = synthetic_city(3, 2, 4, seed=1).replace(mu=mu, lambda_=lambda_)
    counts = feedback.tables["agents"]["count"].to_numpy()
    for formulation in ("clearing", "reduced", "newton"):
        assert feedback.solve(formulation).location.groupby("agent").sum().to_numpy() == approx(counts)


def test_the_fixed_point_goes_on_by_continuation_unless_it_follows_the_paper():
    city = random_city(3, (0.05, 15))
    result = city.solve("fixed-point")
    assert "continuation" in str(result)
    assert result.distance(city.solve("newton")) < 1e-7
    with pytest.raises(rb.ConvergenceError):
        city.solve("fixed-point", one_per_zone=True, max_iterations=300)
