"""Only what was observed is fitted: nothing that was assumed, filled in, or written for "no estimate"."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize
from scipy.stats import norm

import rbsm_opt as rb
from tests.calibration.test_calibrate import from_zeros, sample, warned, wide
from tests.land.cities import table

ZONES = pd.DataFrame({"zone": [f"z{n}" for n in range(24)], "access": np.minimum(np.arange(24), 21) / 10})
FREE = {"entry": "free"}


def region(stock=1000, **changes):
    """The last three zones are alike, and share the highest rent."""
    given = {
        "agents": table("agent,count,income; poor,12000,50; rich,12000,51"),
        "zones": ZONES,
        "types": table("type; home"),
        "options": ZONES[["zone"]].assign(type="home", stock=stock),
        "tastes": table("agent,access; poor,0.4; rich,0.6"),
    }
    return rb.LandMarket(**given | changes)


@pytest.fixture(scope="module")
def seen():
    tables = region(rent_level={"mean": 5}).solve("newton").tables()
    return {"location": tables["location"], "rents": tables["rents"][["zone", "type", "rent"]]}


def with_rent(seen, rent):
    return seen | {
        "rents": seen["rents"].assign(rent=seen["rents"]["rent"].mask(ZONES["zone"] == "z20", rent))
    }


@pytest.mark.parametrize("constants", [False, True])
@pytest.mark.parametrize(
    "start",
    [{"supply": FREE}, {"supply": FREE, "reserve_rent": 1.0}, {"supply": FREE, "stock": 950}, {}],
    ids=str,
)
def test_an_assumed_vacancy_rate_says_nothing_of_tastes(seen, start, constants):
    model = region(tastes=table("agent,access; poor,0.4; rich,0.4"), **start)
    found = rb.calibrate(model, seen["location"], vacancy=0.05, constants=constants, reference="poor")
    assert found.tastes["access"].diff()["rich"] == approx(0.2)
    assert np.isclose(found.tastes["access"], 0.4).any()
    assert set(found.estimates.xs("taste")["status"]) == {"only differences"}
    assert found.equilibrium.vacant.sum().sum() / found.equilibrium.units.sum().sum() == approx(
        0.05, abs=1e-5
    )


@pytest.mark.parametrize("vacancy", [None, 0.05, 0.3])
def test_rents_give_the_tastes_whatever_vacancy_is_assumed_and_though_the_highest_are_tied(seen, vacancy):
    found = rb.calibrate(from_zeros(region(supply=FREE)), seen, vacancy=vacancy)
    assert found.tastes["access"].tolist() == approx([0.4, 0.6])
    assert found.fit["largest_rent_gap"] < 1e-5


def test_counted_vacancies_need_no_reserve_rent_to_give_the_tastes_with_rents():
    tables = region(1200, reserve_rent=3.0).solve("newton").tables()
    observed = {"location": tables["location"], "units": tables["rents"][["zone", "type", "units"]]}
    found = rb.calibrate(from_zeros(region(1200)), observed | {"rents": tables["rents"]})
    assert found.tastes["access"].tolist() == approx([0.4, 0.6])
    assert set(rb.calibrate(region(1200), observed).estimates.xs("taste")["status"]) == {"only differences"}


def test_dwellings_that_were_added_to_a_bad_count_are_not_fitted():
    city = region(1200, reserve_rent=3.0)
    units = ZONES[["zone"]].assign(type="home", units=[500] + [1200] * 23)
    found = rb.calibrate(from_zeros(city), {"location": city.solve("newton").location, "units": units})
    assert found.tastes["access"].tolist() == approx([0.4, 0.6])


def test_the_noise_of_a_sample_is_neither_vacancy_nor_building(seen):
    drawn = sample(seen["location"].set_index(["agent", "zone"])["count"], 2400, np.random.default_rng(0))
    found = rb.calibrate(region(supply=FREE), drawn, constants=True)
    assert set(found.estimates.xs("taste")["status"]) == {"only differences"}
    assert found.equilibrium.units.to_numpy() == approx(1000, abs=1.5)


def test_a_rent_of_0_is_a_blank(seen):
    found = rb.calibrate(from_zeros(region()), with_rent(seen, 0.0), constants=True)
    assert found.tastes["access"].tolist() == approx([0.4, 0.6])
    assert found.equilibrium.rents["home"].to_numpy() == approx(seen["rents"]["rent"].to_numpy())
    assert warned(found, "0 counts as a blank, in 'z20'")


def test_a_negative_code_is_refused_but_relative_rents_are_not(seen):
    with pytest.raises(rb.InputError, match="row 20: the rent of 'home' in 'z20' is negative"):
        rb.calibrate(region(), with_rent(seen, -1.0))
    relative = region(rent_level={"zone": "z3", "type": "home", "rent": 0}).solve("newton").tables()
    assert rb.calibrate(region(), relative).rents["observed"].notna().all()


def test_a_spread_that_the_rents_cannot_tell_gives_no_standard_error(seen):
    found = rb.calibrate(from_zeros(region()), seen | {"rents": seen["rents"][:2]})
    assert wide(found, "taste")["access"].tolist() == approx([0.4, 0.6])
    assert wide(found, "taste", "std_error").isna().all(axis=None)
    assert found.covariance.index.unique("parameter").tolist() == ["difference"]


@pytest.mark.parametrize("lacking", ["location", "units"])
def test_a_zone_that_one_table_lacks_is_refused(seen, lacking):
    observed = {"location": seen["location"], "units": ZONES[["zone"]].assign(type="home", units=1050)}
    observed[lacking] = observed[lacking].query("zone != 'z7'")
    with pytest.raises(rb.InputError, match=f"{lacking}: there is no row for 'z7'"):
        rb.calibrate(region(), observed)


def test_a_rent_is_not_fitted_where_nobody_shows_the_neighbours():
    city = region(
        attributes={"neighbours": {"of": "income", "over": "agents", "as": "mean"}},
        zones=ZONES.assign(access=3 * np.sin(np.arange(24))),
        tastes=table("agent,access,neighbours; poor,0.4,0.5; rich,1.6,1"),
    )
    tables = city.solve("newton").tables()
    location = tables["location"].assign(count=lambda cells: cells["count"] * (cells["zone"] != "z2"))
    found = rb.calibrate(from_zeros(city), {"location": location, "rents": tables["rents"]})
    assert found.tastes.to_numpy() == approx(np.array([[0.4, 0.5], [1.6, 1]]), abs=1e-5)


@pytest.mark.parametrize("reference", ["low", "middle", "high"])
def test_only_a_cluster_that_shuns_a_place_has_its_taste_for_it_separated(reference):
    """Each cluster shuns some zones, so no reference is free of it."""
    shunned = {"gated": ["low"], "docks": ["high"], "marsh": ["middle", "low"]}
    zones = ZONES.assign(**{term: 1 * (np.arange(24) % 6 == n) for n, term in enumerate(shunned)})
    agents = table("agent,count; low,8000; middle,8000; high,8000")
    true = pd.DataFrame(0.5, ["low", "middle", "high"], ["access", *shunned]).rename_axis("agent")
    barred = [
        (h, zone) for term, who in shunned.items() for h in who for zone in zones["zone"][zones[term] > 0]
    ]
    model = region(agents=agents, zones=zones, tastes=true)
    tables = model.replace(barred=pd.DataFrame(barred, columns=["agent", "zone"])).solve("newton").tables()
    found = rb.calibrate(from_zeros(model), tables, reference=reference)
    for term, who in shunned.items():
        true.loc[who, term] = np.nan
    assert wide(found, "taste").to_numpy() == approx(true.to_numpy(), abs=1e-3, nan_ok=True)
    assert found.tastes.equals(rb.calibrate(from_zeros(model), tables).tastes)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"of": "rich", "as": "total", "log": True}, "'near' is the logarithm of 0 in 'z0'"),
        ({"of": "rich", "as": "mean", "across": "distance", "decay": 5.0}, "too thin to measure 'near'"),
    ],
)
def test_an_attribute_that_the_sample_cannot_measure_is_refused(seen, rule, message):
    city = region(
        agents=table("agent,count,rich; poor,12000,0; rich,12000,1"),
        zones=ZONES.assign(x=np.arange(24), y=0),
        attributes={"near": {"over": "agents", **rule}},
        tastes=table("agent,near; poor,0; rich,0"),
    )
    drawn = sample(seen["location"].set_index(["agent", "zone"])["count"], 480, np.random.default_rng(0))
    with pytest.raises(rb.InputError, match=message):
        rb.calibrate(city, drawn.drop(("rich", "z0")))


def test_an_unstable_base_year_is_kept_and_called_so():
    city = region(
        agents=table("agent,count,rich; poor,12000,0; rich,12000,1"),
        attributes={"near": {"of": "rich", "over": "agents", "as": "mean"}},
        tastes=table("agent,near; poor,0; rich,6"),
    )
    rich = 500 + 100 * (-1) ** np.arange(24) * (1 + np.arange(24) // 2 % 3) / 2
    found = rb.calibrate(city, ZONES[["zone"]].assign(rich=rich, poor=1000 - rich), constants=True)
    assert found.fit["largest_gap"] < 1e-6
    assert "The base year is an unstable equilibrium" in str(found)


def test_a_declared_code_says_only_that_the_rent_is_beyond_it(seen):
    rents = seen["rents"]["rent"]
    written = rents.astype(str).mask(rents > 5.3, "5.3+").mask(rents < 4.6, "4.6-")
    observed = seen | {"rents": seen["rents"].assign(rent=written)}
    found = rb.calibrate(from_zeros(region()), observed, constants=True)
    assert found.tastes["access"].tolist() == approx([0.4, 0.6], abs=0.01)
    assert found.equilibrium.rents["home"].to_numpy() == approx(rents.to_numpy(), abs=0.01)


def test_top_coded_rents_give_the_taste_of_a_tobit_regression():
    """A fifth are cut off. Leaving those out, or taking them at the code, would flatten the taste."""
    access, noise = np.random.default_rng(0).normal(size=(2, 300))
    zones, rents = pd.DataFrame({"zone": range(300), "access": access}), 5 + 0.5 * access + 0.3 * noise

    def loss(x):
        errors = norm(x[0] + x[1] * access, np.exp(x[2]))
        return -np.where(rents > 5.5, errors.logsf(5.5), errors.logpdf(rents)).sum()

    agents, tastes = table("agent,count; all,3000"), table("agent,access; all,0")
    city = region(agents=agents, zones=zones, options=None, tastes=tastes)
    written = zones[["zone"]].assign(type="home", rent=np.where(rents > 5.5, "5.5+", rents.astype(str)))
    found = rb.calibrate(city, {"location": zones[["zone"]].assign(agent="all", count=10), "rents": written})
    assert found.tastes["access"]["all"] == approx(minimize(loss, [5, 0, 0]).x[1], abs=0.005)


def test_dwellings_beside_a_top_code_give_their_median(seen):
    rows = table(
        "zone,type,rent; z0,home,1; z0,home,2; z0,home,9+; z1,home,3; z1,home,9+; z1,home,9+; z2,home,4"
    )
    found = rb.calibrate(region(), seen | {"rents": rows}, constants=True)
    assert found.rents["observed"][:3].tolist() == approx([2, np.nan, 4], nan_ok=True)
    assert found.equilibrium.rents.loc["z1", "home"] >= 9 - 1e-9
