import numpy as np
import pytest
from pytest import approx
from scipy import stats

from rbsm_opt import InputError
from tests.rental.markets import ladder


def test_the_log_ratio_is_the_gap_between_two_normal_likelihoods(small):
    rows = small.solve().simulate(seed=2)
    result = small.replace(categories=None, listings=rows, min_count=2).solve()
    rents, gap = small.solve().rents, 0.0
    for category, listed in rows.groupby("category")["rent"]:
        for sign, centre in (1, listed.mean()), (-1, rents[category]):
            gap += sign * stats.norm.logpdf(listed, centre, np.sqrt(np.mean((listed - centre) ** 2))).sum()
    test = result.likelihood_ratio()
    assert test.log_ratio == approx(gap)
    assert test.by_category["share"].sum() == approx(1)


def test_with_many_listings_the_null_is_half_a_chi_square(tokyo):
    null = tokyo.solve().likelihood_ratio(draws=5000, seed=1).null
    assert len(null) == 5000
    assert stats.kstest(2 * null, stats.chi2(18).cdf).statistic < 0.03


def test_true_rents_are_not_rejected(tokyo):
    test = tokyo.replace(categories=None, listings=tokyo.solve().simulate()).solve().likelihood_ratio()
    assert not test.rejected
    assert test.p_value == approx(stats.chi2(18).sf(2 * test.log_ratio), abs=0.02)


def test_a_seed_fixes_the_draws(small):
    result = small.solve()
    first, again, other = (result.likelihood_ratio(seed=seed).null for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).all()
    assert result.simulate(seed=1).equals(result.simulate(seed=1))


def test_a_category_whose_rents_do_not_vary_takes_no_part(tokyo):
    table = tokyo.categories
    table.loc["Takao 45-65", "sd"] = 0
    test, whole = tokyo.replace(categories=table).solve().likelihood_ratio(), tokyo.solve().likelihood_ratio()
    assert test.log_ratio == approx(whole.log_ratio - whole.by_category.loc["Takao 45-65", "log_ratio"])


def test_simulated_listings_have_the_markets_counts_rents_and_spread(tokyo):
    result, table = tokyo.solve(), tokyo.categories
    listed = result.simulate().groupby("category", sort=False)["rent"]
    assert listed.size().tolist() == table["count"].tolist()
    assert ((listed.mean() - result.rents).abs() < 4 * table["sd"] / table["count"] ** 0.5).all()
    assert listed.std().tolist() == approx(table["sd"].tolist(), rel=0.25)


def test_households_come_closer_to_equilibrium_the_more_listings_they_average(tokyo):
    table = tokyo.solve().sampling_experiment([10, 100, 10**4, 10**12])
    assert (table.diff().dropna() < 0).all(axis=None)
    assert table.loc[10**12].max() < 0.002
    assert table.loc[100, "epsilon"] / table.loc[10**4, "epsilon"] == approx(100, rel=0.05)


def test_half_of_indifferent_households_move_and_lose_nothing():
    market = ladder([20, 0], [2000, 2000], utility={"form": "linear"}, outside=-90)
    row = market.solve().sampling_experiment([4], sd=2).loc[4]
    assert row["moved"] == approx(0.5, abs=0.03)
    assert row[["epsilon", "largest_loss"]].tolist() == approx([0, 0], abs=1e-9)


def test_simulation_needs_a_spread():
    with pytest.raises(InputError, match="Pass sd"):
        ladder([1, 0], [2, 2]).solve().simulate()
