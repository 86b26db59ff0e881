"""Nothing moves when nothing changes: random cities of homes and offices, under random settings."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from tests.land.cities import grid, table

AGENTS, ZONES, TYPES = (
    ["rich", "modest", "poor", "shop", "bank"],
    ["a", "b", "c"],
    ["house", "flat", "office"],
)
HOMES, COUNT = TYPES[:2], {"table": "agents", "column": "count"}
KINDS = ["built", "full", "relative", "vacant", "free"]


def random_case(seed):
    """A city and a scenario without changes. The kinds differ in what sets the level of rents."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def sometimes():
        return bool(random.random() < 0.5)

    counts, stock = random.uniform(20, 80, 5), random.uniform(1, 3, (3, 3))
    fill = {"built": random.uniform(0, 0.9), "vacant": 1.1, "free": 1.1}.get(kind, 1)
    stock[:, :2] *= fill * counts[:3].sum() / stock[:, :2].sum()
    stock[:, 2] *= fill * counts[3:].sum() / stock[:, 2].sum()
    moves = random.uniform(0.02, 0.6, 5) * (random.random(5) > 0.2)
    moves[1] += 0.05
    agents = {"agent": AGENTS, "count": counts, "income": [40, 25, 18, 0, 0], "moves": moves}
    given = {
        "agents": pd.DataFrame(agents).assign(submarket=["homes"] * 3 + ["work"] * 2),
        "zones": pd.DataFrame({"zone": ZONES, "sites": 0.0}),
        "types": pd.DataFrame({"type": TYPES, "submarket": ["homes", "homes", "work"]}),
        "options": grid(stock, zone=ZONES, type=TYPES).rename(columns={"value": "stock"}),
        "bids": grid(random.normal(0, 1, (5, 3, 3)), agent=AGENTS, zone=ZONES, type=TYPES),
        "costs": grid(random.normal(5, 1, (3, 3)), zone=ZONES, type=TYPES),
        "mu": random.uniform(0.5, 2),
        "lambda_": random.uniform(0.5, 2),
    }
    if kind in ("built", "full"):
        homes = {"agent": "rich", "mean": 9} if sometimes() else {"zone": "a", "type": "flat", "rent": 9}
        given["rent_level"] = [homes, {"agent": "shop", "mean": 15}]
    if kind in ("vacant", "free"):
        given["reserve_rents"] = grid(random.normal(5, 0.5, (3, 3)), zone=ZONES, type=TYPES)
    else:
        given["reserve_rent"] = random.uniform(-9, -7) if kind == "relative" else random.uniform(0, 2)
    if kind == "free":
        given["supply"] = {"entry": "free", "size": "sites"}
    if sometimes():
        among = {"among": {"submarket": "homes"}}
        given["attributes"] = {"neighbours": {"of": "income", "over": "agents", "as": "mean", **among}}
        given["tastes"] = table("agent,neighbours; rich,0.03; modest,0.02; poor,0.01; shop,0; bank,0")
    if sometimes():
        given["barred"] = table("agent,zone,type; modest,c,house; poor,c,house")
        given["agents"].loc[0, "count"], given["agents"].loc[1, "count"] = counts[0] + counts[1] - 9, 9
    if kind != "relative" and sometimes():
        given["budget"] = {"share": 0.6, "softness": 2, "among": {"submarket": "homes"}}
    scenario = {
        "periods": [0, 1, int(random.integers(2, 9))],
        "movers": ["moves", "moves", 0.1, 1][random.integers(4)],
        "lagged": sometimes(),
        "building_delay": int(random.integers(3)),
    }
    return rb.LandMarket(**given), scenario


def run(city, scenario, *changes):
    return rb.forecast(city, scenario | {"change": list(changes)}, formulation="newton")


def mean_rents(path, types):
    """Of the last period. An option in which nobody moves has no rent."""
    rents, units = (table.loc[max(path.periods), types] for table in (path.rents, path.units))
    return (rents * units).sum().sum() / units.where(rents.notna()).sum().sum()


@pytest.mark.parametrize("seed", range(10))
def test_an_unchanging_city_keeps_its_rents_and_its_people(seed):
    path = run(*random_case(seed))
    first, *later = path.periods.values()
    for period in later:
        assert period.rents.notna().any().any()
        assert period.rents.fillna(first.rents).to_numpy() == approx(first.rents.to_numpy(), abs=1e-6)
        assert list(period.location) == approx(list(first.location), abs=1e-5)
    assert np.ptp(path.totals["mean_rent"]) < 1e-6
    assert path.rent_basis.nunique() == 1


@pytest.mark.parametrize("seed", range(15, 20))
def test_fewer_households_never_raise_rents(seed):
    city, scenario = random_case(seed)
    if "rent_level" in city.settings:
        city = city.replace(rent_level=[{"agent": "rich", "mean": 9}, {"agent": "shop", "mean": 15}])
    paths = [run(city, scenario | {"periods": [0, 3]}, COUNT | {"times": x}) for x in (1, 0.999, 0.8)]
    assert (np.diff([mean_rents(path, HOMES) for path in paths]) < 1e-6).all()


@pytest.mark.parametrize("seed", range(20, 25))
def test_offices_do_not_move_the_rents_of_homes(seed):
    city, scenario = random_case(seed)
    homes = COUNT | {"where": {"submarket": "homes"}, "times": 1.02}
    firms = COUNT | {"where": {"submarket": "work"}, "times": [1.04, 0.6]}
    dearer = {"table": "costs", "where": {"type": "office"}, "add": 3}
    alone, both = (run(city, scenario, homes, *more).rents[HOMES] for more in ([], [firms, dearer]))
    assert both.to_numpy() == approx(alone.to_numpy(), abs=1e-6, nan_ok=True)


def test_submarkets_that_share_one_mean_keep_their_rents_of_the_base_year():
    city = rb.LandMarket(
        agents=table("agent,count,submarket; homes,100,homes; firms,100,firms"),
        zones=table("zone; north; south"),
        types=table("type,submarket; house,homes; office,firms"),
        costs=table("type,value; house,5; office,15"),
        rent_level={"mean": 10.0},
    )
    growth = {"table": "agents", "column": "count", "where": {"agent": "firms"}, "grow": 0.05}
    for changes in [], [growth]:
        rents = rb.forecast(city, {"periods": [2025, 2030, 2035], "change": changes}).rents
        assert rents.to_numpy() == approx(np.tile([5, 15], (6, 1)))
