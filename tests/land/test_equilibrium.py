"""Facts about the economy that every formulation must respect."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import fsolve
from scipy.special import logsumexp, softmax

import rbsm_opt as rb
from tests.land.cities import FORMULATIONS, random_city, solved_city, table, town

each_formulation = pytest.mark.parametrize("formulation", FORMULATIONS)
ACCESS, SPACE = np.array([1, 0.4, 0]), np.array([1, 0.5])
BIDS = np.array([a * ACCESS[:, None] + s * SPACE for a, s in ((1.5, 2), (0.8, 0.5))])  # of `town`
COSTS = np.array([0.9, 0.4])


@each_formulation
def test_one_cluster_has_the_closed_form(formulation):
    city = town(
        agents=table("agent,count; rich,100"), tastes=table("agent,access,space; rich,1.5,2"), lambda_=2.0
    )
    result = city.solve(formulation)
    units = 100 * softmax(2 * (BIDS[0] - COSTS))
    assert result.units.to_numpy() == approx(units)
    assert result.rents.to_numpy() == approx(BIDS[0] - (BIDS[0] * units).sum() / 100)


@each_formulation
def test_the_papers_equations_solved_directly_give_the_same_city(formulation):
    mu, lambda_, counts, incomes, likes = (
        1.3,
        0.7,
        np.array([30, 70]),
        np.array([30, 10]),
        np.array([0.04, 0.01]),
    )

    def city_at(x):
        bids = np.array([0, x[0]])[:, None, None] + BIDS + likes[:, None, None] * x[1:4, None]
        weights = mu * bids + np.log(counts)[:, None, None]
        profit = logsumexp(weights, axis=0) / mu - COSTS - np.array([x[4], 0, 0])[:, None]
        return 100 * softmax(lambda_ * profit) * softmax(weights, axis=0)

    def conditions(x):
        in_zone = city_at(x).sum(axis=2)
        return [
            in_zone[0].sum() - 30,
            *(incomes @ in_zone / in_zone.sum(axis=0) - x[1:4]),
            in_zone[:, 0].sum() - 35,
        ]

    solution = fsolve(conditions, [1, 16, 16, 16, 0.5], xtol=1e-12)
    result = town(
        mu=mu,
        lambda_=lambda_,
        tastes=table("agent,access,space,neighbours; rich,1.5,2,0.04; poor,0.8,0.5,0.01"),
        attributes={"neighbours": {"of": "income", "over": "agents", "as": "mean"}},
        regulations=table("regulation,zone,limit; cap,centre,35; cap,north,90"),
    ).solve(formulation)
    assert result.location.to_numpy() == approx(city_at(solution).ravel())
    assert result.attributes["neighbours"].to_numpy() == approx(solution[1:4])
    assert result.shadow_prices.to_numpy() == approx([solution[4], 0])


@pytest.mark.parametrize("seed", range(20, 40))
def test_the_factored_statement_for_large_cities_gives_the_same_answer(monkeypatch, seed):
    monkeypatch.setattr("rbsm_opt.land.formulations.clearing.LARGEST_PLAIN", 0)
    assert random_city(seed).solve("clearing").distance(solved_city(seed)) < 1e-7


@pytest.mark.parametrize("seed", range(15, 40))
def test_all_formulations_agree_on_random_cities(seed):
    city, reference = random_city(seed), solved_city(seed)
    for formulation in (name for name in FORMULATIONS if name != "newton"):
        result = city.solve(formulation)
        assert result.distance(reference) < 1e-6
        assert result.shadow_prices.to_numpy() == approx(reference.shadow_prices.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("seed", range(15, 30))
def test_shuffling_rows_changes_nothing(seed):
    city = random_city(seed)
    shuffled = city.replace(
        **{name: rows.sample(frac=1, random_state=seed) for name, rows in city.tables.items()}
    )
    ours, theirs = solved_city(seed).location, shuffled.solve("newton").location
    assert theirs[ours.index].to_numpy() == approx(ours.to_numpy(), abs=1e-6)


def test_splitting_a_cluster_changes_no_totals():
    split = town(
        agents=table("agent,count; rich,30; poor,20; twin,50"),
        tastes=table("agent,access,space; rich,1.5,2; poor,0.8,0.5; twin,0.8,0.5"),
    )
    whole, parts = town().solve(), split.solve()
    assert parts.rents.to_numpy() == approx(whole.rents.to_numpy())
    assert (parts.location["poor"] + parts.location["twin"]).to_numpy() == approx(
        whole.location["poor"].to_numpy()
    )


@cache
def regulated(row, key, sign):
    """A town with one regulation, its limit, and the gain in welfare from loosening that."""
    city = town(regulations=table(f"regulation,zone,limit,weight,sense; {row}"), mu=1.5, lambda_=0.8)
    limit = float(row.split(",")[2])
    looser, tighter = (city.with_limit(*key, limit + step * sign).solve("newton") for step in (1e-3, -1e-3))
    return city, limit, (looser.welfare - tighter.welfare) / 2e-3


@each_formulation
@pytest.mark.parametrize(
    ("row", "key", "sign"),
    [
        ("land,centre,20,land,max", ("land", "centre"), 1),
        ("floor,south,25,,min", ("floor", "south"), -1),
        ("land,,55,land,max", ("land", ""), 1),
        ("land,,85,land,min", ("land", ""), -1),
    ],
)
def test_shadow_price_is_the_gain_from_a_looser_limit(formulation, row, key, sign):
    city, limit, gain = regulated(row, key, sign)
    result = city.solve(formulation)
    assert result.regulations.loc[key, "used"] == approx(limit)
    assert result.shadow_prices[key] == approx(gain, rel=1e-5)


@each_formulation
def test_weights_of_both_signs_state_a_minimum_share(formulation):
    result = town(
        types=table("type,space,affordable; house,1,-0.7; flat,0.5,0.3"),
        regulations=table("regulation,zone,limit,weight,sense; mix,centre,0,affordable,min"),
    ).solve(formulation)
    assert result.units.loc["centre", "flat"] / result.units.loc["centre"].sum() == approx(0.7)


@each_formulation
def test_suppliers_build_their_shares_or_split_by_cost(formulation):
    costs = table("supplier,type,value; ,house,0.9; ,flat,0.4; small,,0.5")
    free = town(suppliers=table("supplier; big; small"), costs=costs).solve(formulation)
    assert free.new_units["small"].sum() / free.new_units["big"].sum() == approx(np.exp(-0.5))
    assert (free.profits["big"] - free.profits["small"]).to_numpy() == approx(0.5)
    held = town(suppliers=table("supplier,share; big,0.2; small,0.8; idle,0"), costs=costs).solve(formulation)
    assert held.new_units.groupby("supplier", sort=False).sum().to_numpy() == approx([20, 80, 0])


@each_formulation
def test_anticipation_is_the_derivative_of_a_suppliers_profit(formulation):
    """Eq. A2, with pi' taken by finite differences of costs and rents at fixed levels and occupants."""
    economies = {"scale": 0.004, "scope_zone": 0.002, "scope_type": -0.001}
    counts, incomes, likes = np.array([30, 70]), np.array([30, 10]), np.array([[0.04, -0.01], [0.01, -0.004]])
    result = town(
        suppliers=table("supplier,scale; big,0.008; small,"),
        tastes=table("agent,access,space,wealth,built; rich,1.5,2,0.04,-0.01; poor,0.8,0.5,0.01,-0.004"),
        attributes={
            "wealth": {"of": "income", "over": "agents", "as": "mean"},
            "built": {"of": "land", "over": "supply", "as": "total"},
        },
        economies=economies,
        anticipation=0.6,
    ).solve(formulation)
    new = result.new_units.to_numpy().reshape(2, 3, 2)
    winners = result.location.to_numpy().reshape(2, 3, 2) / new.sum(axis=0)

    def unit_profits(new):
        units = new.sum(axis=0)
        attributes = [
            np.einsum("h,hzv,zv->z", incomes, winners, units) / units.sum(axis=1),
            units @ [1, 0.25],
        ]
        bids = result.levels.to_numpy()[:, None, None] + BIDS + (likes @ attributes)[..., None]
        rents = logsumexp(bids, b=counts[:, None, None], axis=0) + np.euler_gamma
        in_zone, in_type = new.sum(axis=2, keepdims=True) - new, new.sum(axis=1, keepdims=True) - new
        return (
            rents - COSTS + np.array([0.008, 0.004])[:, None, None] * new + 0.002 * in_zone - 0.001 * in_type
        )

    anticipated = np.zeros(new.shape)
    for offer in np.ndindex(new.shape):
        step = np.zeros(new.shape)
        step[offer] = 1e-4
        anticipated[offer] = (new * (unit_profits(new + step) - unit_profits(new - step)))[
            offer[0]
        ].sum() / 2e-4
    assert result.profits.to_numpy() == approx(unit_profits(new).ravel())
    assert new == approx(100 * softmax(unit_profits(new) + 0.6 * anticipated))


def stocked(units):
    pairs = [f"{zone},{kind}" for zone in ("centre", "north", "south") for kind in ("house", "flat")]
    return table("zone,type,stock;" + ";".join(f"{pair},{n}" for pair, n in zip(pairs, units, strict=True)))


@each_formulation
def test_with_stock_for_all_the_model_is_a_balanced_matrix(formulation):
    stock = np.array([10, 20, 15, 25, 0, 30])
    located = np.exp(BIDS).reshape(2, 6)
    for _ in range(200):
        located *= np.array([[30], [70]]) / located.sum(axis=1, keepdims=True)
        located *= stock / located.sum(axis=0).clip(1e-300)
    result = town(options=stocked(stock)).solve(formulation)
    assert result.location.to_numpy() == approx(located.ravel())
    assert not result.new_units.any()
    assert np.isnan(result.rents.loc["south", "house"])


@each_formulation
def test_the_reserve_rent_fixes_rents_through_the_vacancy_rate(formulation):
    result = town(options=stocked([10, 20, 15, 25, 20, 35]), reserve_rent=3.0, mu=2.0).solve(formulation)
    assert result.vacant.sum().sum() == approx(25)
    assert result.rents.to_numpy() == approx(3 - np.log(result.vacant / result.units).to_numpy() / 2)
    assert not result.relative_rents


SUBMARKETS = {
    "agents": table("agent,count,submarket; rich,30,firms; poor,70,homes"),
    "types": table("type,space,submarket; house,1,firms; flat,0.5,homes"),
}


@each_formulation
def test_submarkets_with_fixed_supply_each_have_their_own_rent_level(formulation):
    levels = [{"mean": 5.0, "agent": "rich"}, {"zone": "south", "type": "flat", "rent": 2.0}]
    result = town(**SUBMARKETS, options=stocked([10, 20, 10, 20, 10, 30]), rent_level=levels).solve(
        formulation
    )
    assert result.rents["house"].mean() == approx(5)
    assert result.rents["flat"].to_numpy() == approx(2 + 0.8 * ACCESS)


@each_formulation
def test_each_submarket_builds_what_it_lacks(formulation):
    both = town(**SUBMARKETS).solve(formulation)
    assert both.units["house"].to_numpy() == approx(30 * softmax(1.5 * ACCESS))
    one = town(**SUBMARKETS, options=stocked([20, 5, 10, 5, 10, 0]), reserve_rent=1.0).solve(formulation)
    assert one.new_units.groupby("type", sort=False).sum().to_numpy() == approx([0, 60])
    assert one.vacant.sum().to_numpy() == approx([10, 0])


def test_a_cluster_without_a_submarket_bids_everywhere_also_where_a_type_has_none():
    city = town(
        agents=table("agent,count,submarket; rich,30,firms; poor,70,"),
        types=table("type,space,submarket; house,1,firms; flat,0.5,"),
    )
    assert city.solve("newton").distance(town().solve("newton")) < 1e-9


def test_absolute_rents_come_from_a_mean_an_option_or_a_supply_curve():
    relative = town().solve()

    def shift(**rule):
        result = town(rent_level=rule).solve()
        assert result.location.to_numpy() == approx(relative.location.to_numpy())
        assert (result.rents - relative.rents).to_numpy() == approx((result.levels - relative.levels).iloc[0])
        return (result.levels - relative.levels).iloc[0]

    assert shift(mean=12) == approx(12)
    assert shift(zone="south", type="flat", rent=4) == approx(4 - relative.rents.loc["south", "flat"])
    assert shift(mean=12, at_units=25, elasticity=2) == approx(24)


def test_spending_is_income_less_rent_and_warns_when_negative():
    result = town(rent_level={"mean": 5}, subsidies=table("agent,zone,value; poor,north,0.5")).solve()
    assert result.spending["rich", "north", "flat"] == approx(30 - result.rents.loc["north", "flat"])
    assert result.spending["poor", "north", "flat"] == approx(10.5 - result.rents.loc["north", "flat"])
    assert not result.warnings
    assert "exceeds income for 70 agents" in town(rent_level={"mean": 15}).solve().warnings[0]
    with pytest.raises(rb.InputError, match="absolute rents"):
        _ = town().solve().spending


def test_a_flat_subsidy_is_a_transfer_to_the_cluster_that_gets_it():
    baseline, paid = town().solve(), town(subsidies=table("agent,value; poor,2")).solve()
    assert paid.welfare == approx(baseline.welfare)
    assert paid.benefit(baseline).to_numpy() == approx([0, 140])


def test_a_construction_subsidy_acts_as_a_lower_cost_but_lowers_welfare():
    granted = town(construction_subsidies=table("type,value; house,0.3")).solve()
    cheaper = town(costs=table("type,value; house,0.6; flat,0.4")).solve()
    assert granted.distance(cheaper) < 1e-8
    assert granted.welfare == approx(cheaper.welfare - 0.3 * cheaper.units["house"].sum())
    assert granted.welfare < town().solve().welfare


def test_a_regulations_cost_lies_below_its_shadow_price_times_the_units_it_displaces():
    free, capped = town().solve(), town(regulations=table("regulation,zone,limit; cap,centre,35")).solve()
    price, displaced = capped.shadow_price("cap", "centre"), free.units.loc["centre"].sum() - 35
    assert capped.welfare_cost("cap") == approx(free.welfare - capped.welfare)
    assert 0 < capped.welfare_cost("cap") < price * displaced
    assert capped.regulation_costs.loc["cap"].to_numpy() == approx([1, 35 * price])


@each_formulation
def test_stayers_count_in_attributes_and_limits_but_do_not_bid(formulation):
    result = town(
        stayers=table("agent,zone,type,value; rich,centre,house,25"),
        attributes={"neighbours": {"of": "income", "over": "agents", "as": "mean"}},
        regulations=table("regulation,zone,limit; cap,centre,45"),
    ).solve(formulation)
    rich, poor = result.location.xs("centre", level="zone").groupby("agent", sort=False).sum()
    assert rich + poor == approx(20)
    assert result.attributes.loc["centre", "neighbours"] == approx((30 * (rich + 25) + 10 * poor) / 45)


def test_the_prototype_has_the_papers_size_and_regulations_that_bind(models):
    city = rb.load(models / "prototype")
    assert city.tables["agents"][["count", "income"]].to_numpy().tolist() == [
        [10, 4],
        [15, 3],
        [25, 2],
        [50, 1],
    ]
    result, comparison = city.solve(), rb.compare(city)
    assert result.rents.shape == (5, 2)
    assert (result.shadow_prices > 0).sum() >= 3
    assert (comparison["status"] == "solved").all()
    assert comparison["distance"].max() < 1e-6
    assert isinstance(result.location, pd.Series)
