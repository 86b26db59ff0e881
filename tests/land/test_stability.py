import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import logit

import rbsm_opt as rb
from rbsm_opt.land import synthetic_city
from tests.land.cities import table, town


def twin_zones(liking, zones=2):
    """Two clusters and identical zones. The mixed city's spectral radius is liking / 4."""
    zone = ["east", "west", *(f"z{n}" for n in range(2, zones))]
    return rb.LandMarket(
        agents=table("agent,count,rich; rich,50,1; poor,50,0"),
        zones=pd.DataFrame({"zone": zone}),
        types=table("type; home"),
        options=pd.DataFrame({"zone": zone, "type": "home", "stock": 100 / zones}),
        tastes=table(f"agent,share; rich,{liking}; poor,0"),
        attributes={"share": {"of": "rich", "over": "agents", "as": "mean"}},
    )


def mixed(liking):
    """The even mix. Clusters that value it alike give the levels that it needs as a start."""
    even = twin_zones(0).replace(bids=table(f"agent,value; rich,{liking / 2}")).solve("newton")
    return twin_zones(liking).solve(start=even)


@pytest.mark.parametrize("liking", [0, 2, -3, -6, 6])
def test_the_mixed_city_has_the_closed_form_radius_and_bound(liking):
    result = mixed(liking)
    assert result.stability.spectral_radius == approx(abs(liking) / 4)
    assert result.stability.location_bound == approx(abs(liking) / 4)
    assert any("unstable" in warning for warning in result.warnings) == (liking > 4) != result.stable


@pytest.mark.parametrize("formulation", rb.LandMarket.formulations)
def test_the_default_equilibrium_is_the_stable_segregated_one(formulation):
    result = twin_zones(6).solve(formulation)
    share = brentq(lambda x: logit(x) - 6 * (x - 0.5), 0.6, 0.99)
    assert result.attributes["share"].tolist() == approx([share, 1 - share])
    assert result.stable
    assert "drifts to" in result.warnings[-1]


def test_only_the_start_itself_stays_unstable():
    kept, paid = mixed(6), table("agent,zone,value; rich,west,0.3")
    city = twin_zones(6).replace(start=kept)
    assert str(city.solve()).startswith("Unstable equilibrium")
    cold = city.solve(start=False)
    assert cold.stable
    with pytest.raises(rb.InputError, match="no baseline"):
        cold.benefit(kept)
    assert city.replace(subsidies=paid).solve().stable
    assert twin_zones(6).build("entropy").solve().stable


def test_a_subsidy_draws_its_cluster_without_tipping_the_city_whatever_the_order_of_zones():
    before = twin_zones(6).solve("newton").location["rich", "west", "home"]
    paid = {"subsidies": table("agent,zone,value; rich,west,0.3"), "zones": table("zone; west; east")}
    after = twin_zones(6).replace(**paid).solve("newton").location["rich", "west", "home"]
    assert 0 < after - before < 2


def test_a_city_with_many_tipping_zones_comes_to_rest():
    result = twin_zones(6, zones=70).solve("newton")
    assert result.stability.spectral_radius < 1
    assert (np.abs(result.attributes["share"] - 0.5) > 0.3).all()


def test_the_radius_is_the_rate_at_which_lagged_markets_settle():
    city = synthetic_city(3, 2, 40, externality=0.8)
    result, tables = city.solve("newton"), city.tables
    lagged = result.attributes + np.random.default_rng(0).normal(0, 1e-5, result.attributes.shape)
    for _ in range(60):
        gap = (lagged - result.attributes) * 1e-5 / np.linalg.norm(lagged - result.attributes)
        zones = tables["zones"].join((result.attributes + gap).add_prefix("last_"), on="zone")
        tastes = tables["tastes"].rename(columns={name: f"last_{name}" for name in lagged})
        lagged = city.replace(zones=zones, tastes=tastes).solve("newton").attributes
    assert np.linalg.norm(lagged - result.attributes) / 1e-5 == approx(
        result.stability.spectral_radius, rel=0.01
    )


def test_strong_externalities_give_two_segregated_cities_beside_the_mixed_one(tmp_path):
    found = twin_zones(6).equilibria(12)
    shares = sorted(result.attributes.loc["east", "share"] for result in found)
    assert shares == approx([shares[0], 0.5, 1 - shares[0]])
    assert np.log(shares[0] / (1 - shares[0])) == approx(6 * (shares[0] - 0.5))
    assert found.table["stable"].tolist() == [True, True, False]
    assert str(found).startswith("3 distinct equilibria")
    assert "settle in at least 2 ways" in found.story[0]  # the mixed city is unstable
    found.save(tmp_path / "r")
    assert (tmp_path / "r/equilibrium-3/location.csv").exists()


def test_weak_externalities_give_one_equilibrium_from_every_start():
    assert twin_zones(3).equilibria(8).hits == (8,)
    assert town().equilibria(2, formulation="clearing").hits == (2,)


def test_strict_bounds_stop_where_the_paper_stops():
    with pytest.raises(rb.ConvergenceError, match=r"bound B4 is 1\.5"):
        twin_zones(-6).solve("fixed-point", strict_bounds=True)
    assert "bound B4" in twin_zones(-6).solve("fixed-point").warnings[0]


def test_one_regulation_per_zone_works_only_where_one_binds():
    one = town(regulations=table("regulation,zone,limit,weight; cap,centre,35,; land,centre,30,land"))
    assert one.solve("fixed-point", one_per_zone=True).distance(one.solve()) < 1e-7
    two = one.with_limit("land", "centre", 22)
    assert (two.solve("fixed-point").shadow_prices > 0).all()
    with pytest.raises(rb.ConvergenceError, match=r"fails in 1 zone \('centre'\)"):
        two.solve("fixed-point", one_per_zone=True)


def test_a_city_that_never_comes_to_rest_is_refused():
    """Each cluster seeks the next and flees the last. The even mix repels, at (4 +- 9 sqrt(3) i) / 3."""
    city = rb.LandMarket(
        agents=table("agent,count,a,b,c; a,30,1,0,0; b,30,0,1,0; c,30,0,0,1"),
        zones=table("zone; east; west"),
        types=table("type; home"),
        options=table("zone,type,stock; east,home,45; west,home,45"),
        tastes=table("agent,of_a,of_b,of_c; a,4,9,-9; b,-9,4,9; c,9,-9,4"),
        attributes={f"of_{one}": {"of": one, "over": "agents", "as": "mean"} for one in "abc"},
    )
    with pytest.raises(rb.ConvergenceError, match="No stable equilibrium"):
        city.solve("newton")
    (even,) = city.equilibria(3)
    assert (even.stable, even.stability.spectral_radius) == (False, approx(abs(4 + 9j * 3**0.5) / 3))
