"""Estimates: against the truth of a solved city, closed forms and a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize
from scipy.special import log_softmax

import rbsm_opt as rb
from rbsm_opt.calibration.estimation import maximum_likelihood
from rbsm_opt.calibration.observed import Observed
from rbsm_opt.calibration.section import CrossSection
from rbsm_opt.calibration.specification import Specification
from rbsm_opt.calibration.tables import observed_tables
from rbsm_opt.land import synthetic_city
from tests.land.cities import random_city, table, town


def tastes(city):
    return city.tables["tastes"].set_index("agent")


def from_zeros(city):
    return city.replace(tastes=0 * tastes(city))


def sample(location, size, random):
    return pd.Series(random.multinomial(size, location / location.sum()), location.index, name="count")


def wide(found, parameter, column="estimate"):
    like = found.tastes
    return found.estimates[column].xs(parameter).unstack("term").loc[like.index, like.columns]


def gap(ours, theirs):
    """Bid levels are left out: they absorb whatever is the same in all of a cluster's bids."""
    counts = [(ours.location - theirs.location).abs().max(), (ours.new_units - theirs.new_units).abs().max()]
    return max(max(counts) / theirs.location.max(), (ours.rents - theirs.rents).abs().max(axis=None))


def warned(found, words):
    return any(words in warning for warning in found.warnings)


@pytest.fixture(scope="module")
def city():
    return synthetic_city(4, 3, 30)


@pytest.fixture(scope="module")
def truth(city):
    return city.solve("newton")


@pytest.fixture
def two_by_two():
    """Fixed supply of houses and flats in one zone, so that estimates are log odds ratios."""
    return town(
        agents=table("agent,count; rich,40; poor,60"),
        zones=table("zone; centre"),
        types=table("type,space; house,1; flat,0"),
        options=table("zone,type,stock; centre,house,50; centre,flat,50"),
        tastes=table("agent,space; rich,0; poor,0.25"),
        mu=2.0,
    )


def counts(rich_houses, rich_flats, poor_houses, poor_flats):
    cells = pd.MultiIndex.from_product([["rich", "poor"], ["centre"], ["house", "flat"]])
    values = [rich_houses, rich_flats, poor_houses, poor_flats]
    return pd.Series(values, cells.set_names(["agent", "zone", "type"]), name="count")


@pytest.mark.parametrize("start", [0.0, 1000.0])
def test_exact_counts_alone_give_back_the_tastes_and_shadow_prices_from_any_start(city, truth, start):
    wild = start * np.random.default_rng(0).normal(size=tastes(city).shape)
    found = rb.calibrate(city.replace(tastes=0 * tastes(city) + wild), truth.location)
    assert found.tastes.to_numpy() == approx(tastes(city).to_numpy(), abs=1e-7)
    assert found.regulations["shadow_price"].to_numpy() == approx(truth.shadow_prices.to_numpy(), abs=1e-7)
    assert found.equilibrium.distance(truth) < 1e-7
    assert "only differences" in str(found)
    assert "from observed supply" in str(found)


def test_a_two_by_two_table_gives_its_log_odds_ratio_and_woolfs_standard_error(two_by_two):
    found = rb.calibrate(two_by_two, counts(30, 10, 20, 40))
    row = found.estimates.loc["difference", "space", "rich"]
    assert row["estimate"] == approx(np.log(6) / 2)
    assert row["std_error"] == approx(np.sqrt(1 / 30 + 1 / 10 + 1 / 20 + 1 / 40) / 2)
    assert found.fit["null_log_likelihood"] == approx(40 * np.log(0.4) + 60 * np.log(0.6))
    assert found.fit["deviance"] == approx(0, abs=1e-9)


def test_on_fixed_supply_only_differences_are_estimated_whatever_the_reference(two_by_two):
    found = rb.calibrate(two_by_two, counts(30, 10, 20, 40))
    assert set(found.estimates.xs("taste")["status"]) == {"only differences"}
    assert found.estimates.xs("taste")["estimate"].isna().all()
    assert found.tastes["space"].to_dict() == approx({"rich": 0.25 + np.log(6) / 2, "poor": 0.25})
    other = rb.calibrate(two_by_two, counts(30, 10, 20, 40), reference="rich")
    assert other.tastes.equals(found.tastes)
    assert wide(other, "difference")["space"].to_dict() == approx({"rich": 0, "poor": -np.log(6) / 2})
    kept = rb.calibrate(two_by_two, counts(30, 10, 20, 40), reference="rich", keep_common=True)
    assert kept.tastes["space"].to_dict() == approx({"rich": 0, "poor": -np.log(6) / 2})


def test_estimates_maximise_the_likelihood_of_eq_3_written_out():
    city = town(subsidies=table("agent,zone,value; poor,north,0.7"), mu=1.5)
    seen = sample(city.solve("newton").location, 3000, np.random.default_rng(1))
    n = seen.to_numpy().reshape(2, 3, 2)
    access, space = np.array([1, 0.4, 0])[:, None], np.array([1, 0.5])

    def loss(x):
        poor = np.broadcast_to(np.array([0, 0.7, 0])[:, None], (3, 2))
        return -(n * log_softmax(1.5 * np.array([x[0] + x[1] * access + x[2] * space, poor]), axis=0)).sum()

    best, found = minimize(loss, np.zeros(3)), rb.calibrate(from_zeros(city), seen)
    assert wide(found, "difference").loc["rich"].to_numpy() == approx(best.x[1:], abs=1e-5)
    assert found.fit["log_likelihood"] == approx(-best.fun)


def test_rents_give_whole_tastes_mu_and_the_rent_level_whatever_the_costs(city):
    city = city.replace(mu=1.7, rent_level={"mean": 0.2})
    truth = city.solve("newton")
    wrong = from_zeros(city).replace(mu=0.5, costs=None, rent_level=None, bids=city.tables["bids"])
    found = rb.calibrate(wrong, truth.tables(), estimate="mu")
    assert found.tastes.to_numpy() == approx(tastes(city).to_numpy(), abs=1e-7)
    assert found.market.settings["mu"] == approx(1.7)
    assert found.market.settings["rent_level"] == approx({"mean": 0.2})


@pytest.mark.parametrize(
    ("rule", "level"),
    [({"zone": "north", "type": "flat"}, "rent"), ({"at_units": 80, "elasticity": 2}, "mean")],
)
def test_a_rule_for_the_level_of_rents_keeps_its_form_and_takes_the_observed_level(rule, level):
    truth = town(rent_level=rule | {level: 4.0}).solve("newton")
    found = rb.calibrate(from_zeros(town(rent_level=rule | {level: 1.0})), truth.tables())
    assert found.market.settings["rent_level"] == rule | {level: approx(4.0)}
    assert found.equilibrium.distance(truth) < 1e-7


def test_mu_is_not_identified_by_locations_unless_some_bids_are_known_in_money():
    city = town(mu=2.0)
    found = rb.calibrate(from_zeros(city).replace(mu=1.0), city.solve("newton").location, estimate="mu")
    assert found.estimates.loc["mu", "", ""]["status"] == "not identified"
    assert wide(found, "difference").loc["rich"].to_numpy() == approx([2 * 0.7, 2 * 1.5])
    assert warned(found, "mu is not identified")
    city = city.replace(subsidies=table("agent,zone,value; poor,north,0.7"))
    found = rb.calibrate(from_zeros(city).replace(mu=1.0), city.solve("newton").location, estimate="mu")
    assert found.market.settings["mu"] == approx(2.0)


def test_supply_and_rents_give_lambda_cost_terms_and_shadow_prices(city):
    city = city.replace(lambda_=2.5, costs=table("type,value; t1,0.2; t2,0.5; t3,0.8"))  # 0.4 a unit of size
    truth = city.solve("newton")
    start = from_zeros(city).replace(lambda_=40.0, costs=None)
    found = rb.calibrate(start, truth.tables(), estimate="lambda", costs="size")
    assert found.estimates["estimate"][["cost", "lambda"]].tolist() == approx([0.4, 2.5])
    assert found.regulations["shadow_price"].to_numpy() == approx(truth.shadow_prices.to_numpy(), abs=1e-7)
    assert found.equilibrium.distance(truth) < 1e-7


def test_shadow_prices_have_the_errors_of_a_poisson_regression():
    """A zone's building is its own Poisson count, against that of the zones without a limit."""
    city = town(
        agents=table("agent,count; all,1000"),
        types=table("type; home"),
        tastes=None,
        costs=None,
        regulations=table("regulation,zone,limit; cap,centre,100; cap,north,200"),
    )
    seen = table("agent,zone,count; all,centre,100; all,north,200; all,south,700")
    found = rb.calibrate(city, seen, constants=True).regulations
    lambda_ = city.settings.get("lambda", 1.0)
    assert lambda_ * found["shadow_price"].to_numpy() == approx(np.log([7, 3.5]))
    assert lambda_ * found["std_error"].to_numpy() == approx(np.sqrt(1 / np.array([100, 200]) + 1 / 700))


def test_lambda_is_not_identified_beside_a_cost_for_everything():
    city = town(
        types=table("type,space; house,1"), tastes=table("agent,access; rich,1.5; poor,0.8"), costs=None
    )
    found = rb.calibrate(city, city.solve("newton").tables(), estimate="lambda", costs="zone")
    assert warned(found, "lambda is not identified")
    assert found.estimates["estimate"].xs("cost").tolist() == approx([0, 0], abs=1e-8)


def test_supply_that_shuns_profit_is_refused():
    rents = town().solve("newton").tables()["rents"].drop(columns="units")
    perverse = town(costs=table("zone,value; centre,4; north,1.5; south,0")).solve("newton").location
    with pytest.raises(rb.InputError, match="The data give lambda = -"):
        rb.calibrate(town(), {"location": perverse, "rents": rents}, estimate="lambda", costs="type")


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 9, 22, 32, 37, 72, 7])
def test_a_solved_city_with_stock_shares_vacancies_or_economies_is_recovered(seed):
    city = random_city(seed)
    truth = city.solve("newton")
    found = rb.calibrate(from_zeros(city), truth.tables())
    estimated = wide(found, "taste")
    assert estimated.fillna(tastes(city)).to_numpy() == approx(tastes(city).to_numpy(), abs=1e-5)
    assert gap(found.equilibrium, truth) < 1e-6


@pytest.mark.parametrize("seed", [0, 1, 6, 22, 72, 7])
def test_every_score_is_the_slope_of_its_likelihood(seed):
    city, random = random_city(seed), np.random.default_rng(0)
    truth = city.solve("newton")
    observed = {"location": sample(truth.location, 5000, random), "rents": truth.rents.stack().rename("rent")}
    if seed % 2:  # margins
        units = truth.units.stack().rename("units")
        observed |= {"location": observed["location"].groupby(["agent", "zone"]).sum(), "units": units}
    asked = Specification()
    observed = Observed(observed_tables(observed, None, ()), city, asked)
    estimation = maximum_likelihood(CrossSection(observed, asked, observed.data), asked)
    theta = estimation.theta + random.uniform(0, 0.1, len(estimation.theta))
    direction = random.normal(size=len(theta))
    for part in filter(None, estimation.parts.values()):
        up, down = (part.value(estimation.auctions(theta + h * direction)) for h in (1e-6, -1e-6))
        score = part.scores(estimation.auctions(theta)).total
        assert score @ direction == approx((up - down) / 2e-6, rel=1e-5)


def test_vacancies_identify_the_common_part_of_tastes():
    stock = pd.merge(table("zone; centre; north; south"), table("type,stock; house,20; flat,30"), how="cross")
    city = town(options=stock, reserve_rent=1.0)
    found = rb.calibrate(from_zeros(city), city.solve("newton").location)
    assert found.tastes.to_numpy() == approx(tastes(city).to_numpy())
    assert "comes from vacancies" in str(found)


def test_each_submarket_has_its_own_reference_and_rent_level():
    city = town(
        agents=table("agent,count,submarket; rich,10,a; poor,20,a; shop,12,b; bank,18,b"),
        types=table("type,submarket; house,a; flat,b"),
        options=pd.merge(
            table("zone; centre; north; south"), table("type,stock; house,10; flat,10"), "cross"
        ),
        tastes=table("agent,access; rich,1.5; poor,0.8; shop,2; bank,3"),
        rent_level=[{"mean": 2.0, "agent": "rich"}, {"mean": 5.0, "agent": "shop"}],
    )
    truth = city.solve("newton")
    found = rb.calibrate(from_zeros(city).replace(rent_level=None), truth.tables())
    assert wide(found, "difference")["access"].tolist() == approx([0.7, 0, -1, 0])
    assert found.equilibrium.distance(truth) < 1e-8


def test_the_common_part_can_be_kept(city, truth):
    found = rb.calibrate(from_zeros(city), truth.location, reference="a1", keep_common=True)
    assert found.tastes.to_numpy() == approx((tastes(city) - tastes(city).loc["a1"]).to_numpy(), abs=1e-7)
    assert set(found.estimates.xs("taste")["status"]) == {"only differences"}


def test_collinear_terms_are_named_and_the_rest_are_estimated():
    zones = table("zone,access,minutes,level; centre,1,0,7; north,0.4,6,7; south,0,10,7")
    truth = town().solve("newton")
    start = town(zones=zones, tastes=table("agent,access,minutes,level,space; rich,0,0.3,1,0; poor,0,0,0,0"))
    found = rb.calibrate(start, truth.tables())
    assert wide(found, "taste")[["access", "minutes", "level"]].isna().all(axis=None)
    assert wide(found, "taste")["space"].tolist() == approx([2, 0.5])
    assert warned(found, "no estimates: 'access', 'minutes' and 'level'")
    assert found.tastes.loc["rich", ["minutes", "level"]].tolist() == approx([0.3, 1])
    assert found.equilibrium.location.to_numpy() == approx(truth.location.to_numpy())


def test_separation_is_named_and_leaves_a_finite_model(two_by_two):
    found = rb.calibrate(two_by_two, counts(40, 0, 10, 50))
    row = found.estimates.loc["difference", "space", "rich"]
    assert row["status"] == "separated"
    assert np.isnan(row["estimate"])
    assert warned(found, "'space' for 'rich' (separation)")
    assert 1e-3 < found.equilibrium.location["rich", "centre", "flat"] < 0.5


def test_a_cluster_that_is_never_observed_gets_no_estimates(city, truth):
    found = rb.calibrate(
        from_zeros(city), truth.tables() | {"location": truth.location.drop("a3")}, ignore="rents"
    )
    assert set(found.estimates.xs("a3", level="agent")["status"]) == {"not observed"}
    assert wide(found, "difference").loc["a2"].to_numpy() == approx(
        (tastes(city).loc["a2"] - tastes(city).loc["a1"]).to_numpy(), abs=1e-4
    )
    assert warned(found, "No household of 'a3'")


@pytest.mark.parametrize("with_rents", [False, True])
def test_intervals_cover_the_truth_when_attributes_come_from_the_sample(with_rents):
    """With 80 households a zone, the uncorrected taste for neighbours' income is biased."""
    city = synthetic_city(3, 2, 40, externality=0.5).replace(regulations=None, mu=2.0)
    truth, random, scores, biases = city.solve("newton"), np.random.default_rng(0), [], []
    rents, parameter = truth.tables()["rents"], "taste" if with_rents else "difference"
    target = tastes(city) - (0 if with_rents else tastes(city).loc["a1"])
    start, location = from_zeros(city), truth.location
    for _ in range(40):
        observed = {"location": sample(location, 3200, random)}
        if with_rents:
            observed["rents"] = rents.assign(rent=random.normal(rents["rent"], 0.2))
        found = rb.calibrate(start, observed, reference="a1", ignore="supply")
        errors = wide(found, parameter, "std_error").replace(0, np.nan)
        scores.append(((wide(found, parameter) - target) / errors).stack().dropna())
        biases.append(((wide(found, parameter, "uncorrected") - target) / errors)["mean_income"])
    scores = pd.concat(scores)
    assert 0.92 < (scores.abs() < 1.96).mean() < 0.98
    assert scores.groupby(level=[0, 1]).mean().abs().max() < 0.5
    assert pd.concat(biases, axis=1).mean(axis=1).abs().max() > 0.7


@pytest.mark.parametrize("draws", [1, 169])  # in the last, the correction's steps run off
def test_supply_gives_no_number_where_all_it_sees_of_an_attribute_is_noise(draws):
    city, random = synthetic_city(4, 3, 200), np.random.default_rng(0)
    location = city.solve("newton").location
    seen = [sample(location, 20_000, random) for _ in range(draws)][-1]
    found = rb.calibrate(from_zeros(city), seen, reference="a1")
    assert warned(found, "Supply is left out")
    assert set(found.estimates["status"].xs("taste")) == {"only differences"}
    assert not (found.regulations["shadow_price"] > 0).any()
    errors = wide(found, "difference", "estimate") - (tastes(city) - tastes(city).loc["a1"])
    assert (errors / wide(found, "difference", "std_error")).drop("a1").abs().max(axis=None) < 3


def test_a_sample_too_thin_to_measure_the_attributes_is_refused(city, truth):
    with pytest.raises(rb.InputError, match="too thin to measure 'mean_income'"):
        rb.calibrate(from_zeros(city), sample(truth.location, 300, np.random.default_rng(0)))


def test_a_search_that_is_cut_short_gives_no_estimates(city, truth):
    with pytest.raises(rb.ConvergenceError, match="reached no maximum"):
        rb.calibrate(from_zeros(city), truth.location, max_iterations=1)
