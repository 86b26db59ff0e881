"""Attributes that reach across zones."""

import numpy as np
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.land.cities import FORMULATIONS, grid, in_space, random_city, random_region, table, town

each_formulation = pytest.mark.parametrize("formulation", FORMULATIONS)
ZONES = ["centre", "north", "south"]
MINUTES = np.array([[0, 10, 14], [12, 0, 30], [9, 25, 0]])
INCOME = {"of": "income", "over": "agents", "as": "mean"}
LIKES = table("agent,access,space,near; rich,1.5,2,0.03; poor,0.8,0.5,0.01")


def linked(minutes=MINUTES, rule=INCOME, decay=0.1, **changes):
    travel = grid(minutes, **{"from": ZONES, "to": ZONES}).rename(columns={"value": "minutes"})
    attributes = {"near": rule | {"across": "minutes", "decay": decay}}
    return town(
        **{"travel": travel[travel["minutes"] < np.inf], "attributes": attributes, "tastes": LIKES} | changes
    )


def by_zone(result):
    return result.location.groupby(["zone", "agent"], sort=False).sum().to_numpy().reshape(3, 2, order="F")


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    ("over", "kind"), [("agents", "mean"), ("agents", "total"), ("supply", "mean"), ("supply", "total")]
)
def test_the_attribute_is_the_weighted_sum_and_bids_answer_to_it(over, kind, log):
    rule = {"of": "income" if over == "agents" else "land", "over": over, "as": kind, "log": log}
    minutes = np.where(MINUTES == 30, np.inf, MINUTES + 2)
    likes = LIKES.assign(near=np.array([0.3, 0.1]) / (1 if log else 10 if kind == "mean" else 500))
    market = linked(minutes, rule, tastes=likes)
    result = market.solve("newton")
    weights = np.exp(-0.1 * minutes)
    total = weights @ (by_zone(result) @ [30, 10] if over == "agents" else result.units @ [1, 0.25])
    value = total / (weights @ result.units.sum(axis=1)) if kind == "mean" else total
    assert result.attributes["near"].to_numpy() == approx(np.log(value) if log else value)
    given = table("zone,access; centre,1; north,0.4; south,0").assign(
        near=result.attributes["near"].to_numpy()
    )
    assert town(zones=given, tastes=likes).solve("newton").distance(result) < 1e-7
    for other in (market.solve(name) for name in FORMULATIONS if name != "newton"):
        assert other.distance(result) < 1e-7, other.run.formulation
        assert other.attributes.to_numpy() == approx(result.attributes.to_numpy())


@pytest.mark.parametrize("formulation", ["clearing", "reduced", "newton"])
@pytest.mark.parametrize(("rule", "own"), [(INCOME, 3), (INCOME | {"as": "total", "log": True}, 0)])
def test_a_very_large_decay_gives_the_zones_own_attribute(formulation, rule, own):
    alone = town(attributes={"near": rule}, tastes=LIKES).solve("newton")
    result = linked(MINUTES + own, rule, decay=1e6).solve(formulation)
    assert result.distance(alone) < 1e-8
    assert result.attributes.to_numpy() == approx(alone.attributes.to_numpy())


def test_without_decay_every_zone_has_the_citys_mean():
    assert linked(decay=0).solve().attributes["near"].to_numpy() == approx(16)


@each_formulation
def test_a_zone_without_a_market_counts_in_its_neighbours_attributes(formulation):
    result = linked(
        barred=table("zone; south"), stayers=table("agent,zone,type,value; rich,south,house,40")
    ).solve(formulation)
    residents, weights = by_zone(result) + np.array([[0, 0], [0, 0], [40, 0]]), np.exp(-0.1 * MINUTES)
    expected = weights @ residents @ [30, 10] / (weights @ residents.sum(axis=1))
    assert result.attributes["near"].to_numpy() == approx(expected)


@each_formulation
@pytest.mark.parametrize("kind", ["mean", "total"])
def test_suppliers_foresee_a_logarithm(formulation, kind):
    city = town(attributes={"near": INCOME | {"as": kind, "log": True}}, tastes=LIKES.assign(near=[0.3, 0.1]))
    result = city.replace(anticipation=0.7).solve(formulation)
    units, winners = (
        result.units.to_numpy(),
        result.location.to_numpy().reshape(2, 3, 2) / result.units.to_numpy(),
    )
    income, taste = (np.tensordot(x, winners, 1) for x in ([30, 10], [0.3, 0.1]))
    rise = income / (units * income).sum(axis=1, keepdims=True) - (kind == "mean") / units.sum(
        axis=1, keepdims=True
    )
    profit = result.profits.to_numpy().reshape(3, 2) + 0.7 * rise * (units * taste).sum(axis=1, keepdims=True)
    assert units == approx(100 * np.exp(profit) / np.exp(profit).sum())


@pytest.mark.parametrize(("kind", "log"), [("total", False), ("total", True), ("mean", False)])
def test_an_exogenous_column_is_spread_over_the_straight_line(kind, log):
    zones = table("zone,access,parks,x,y; centre,1,0,0,0; north,0.4,5,0,3; south,0,2,4,0")
    weights = np.exp(-0.5 * np.array([[0, 3, 4], [3, 0, 5], [4, 5, 0]]))
    value = weights @ [0, 5, 2] / (weights.sum(axis=1) if kind == "mean" else 1)
    value = np.log(value) if log else value
    rule = {"of": "parks", "over": "zones", "as": kind, "across": "distance", "decay": 0.5, "log": log}
    city = town(zones=zones, attributes={"near": rule}, tastes=LIKES)
    assert city.attribute("near")["flat"].to_numpy() == approx(value)
    assert city.solve().distance(town(zones=zones.assign(near=value), tastes=LIKES).solve()) < 1e-8


def test_the_spectral_radius_is_that_of_the_lagged_market():
    city, zones = linked(), table("zone,access; centre,1; north,0.4; south,0")
    result, weights = city.solve("newton"), np.exp(-0.1 * MINUTES)

    def next_period(values):
        residents = weights @ by_zone(town(zones=zones.assign(near=values), tastes=LIKES).solve("newton"))
        return residents @ [30, 10] / residents.sum(axis=1)

    here = result.attributes["near"].to_numpy()
    slopes = [(next_period(here + step) - next_period(here - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    assert result.stability.spectral_radius == approx(np.abs(np.linalg.eigvals(slopes)).max(), rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_formulations_agree_on_random_cities_and_regions(seed):
    for city in in_space(random_city(20 + seed), seed), in_space(random_region(seed, (4, 3, 12)), seed):
        reference = city.solve("newton")
        for formulation in "clearing", "reduced", "dual":
            assert city.solve(formulation).distance(reference) < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"attributes": {"near": INCOME | {"across": "minuts", "decay": 1}}}, "Did you mean 'minutes'"),
        ({"attributes": {"near": INCOME | {"across": "minutes"}}}, "'decay' is missing"),
        ({"attributes": {"near": INCOME | {"decay": 1}}}, "Add across"),
        ({"anticipation": 0.5}, "cannot foresee"),
        ({"minutes": -MINUTES}, "must be"),
        (
            {"agents": table("agent,count,income; rich,30,3; poor,70,-1"), "rule": INCOME | {"log": True}},
            "below 0",
        ),
        (
            {
                "attributes": {"near": INCOME | {"as": "total", "log": True, "among": {"agent": "rich"}}},
                "barred": table("agent,zone; rich,south"),
            },
            "'near' can only be 0 in 'south'",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    with pytest.raises(rb.InputError, match=message):
        linked(**changes).solve("newton")
