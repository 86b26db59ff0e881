"""A user's term sees the whole city in every period, and an appraisal counts it."""

import json

import numpy as np
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.land import Mechanism
from tests.land.cities import table, town
from tests.land.mechanisms import Attachment, Congestion, Crowding, ScarceLabour, Snobbery

GROWTH = {"table": "agents", "column": "count", "grow": 0.05}
AID = table("zone,value; south,0.5")
FREE = {"supply": {"entry": "free"}, "reserve_rent": 0.5, "costs": table("value; 4")}
ENTRY = {"free": FREE, "needed": {"rent_level": {"mean": 3}}}


def lasting(entry, *own, stock="centre,flat,40; north,flat,30; south,house,20"):
    return town(options=table(f"zone,type,stock; {stock}"), mechanisms=own, **ENTRY[entry])


def run(market, formulation="newton", **scenario):
    return rb.forecast(market, {"periods": [0, 1, 2]} | scenario, formulation=formulation)


class Everything(Mechanism):
    """Reads all that a period's market differs in."""

    def bid(self, city):
        own_kind = city.located.sum(axis=1, keepdims=True) / city.data.counts
        by_zone = (
            0.05 * (city.rent * city.units).sum(axis=1) / city.units.sum(axis=1)
            - 0.03 * city.new.sum(axis=1)
            + city.attributes @ [0.01, 0.2]
        )
        return by_zone[:, None, None] + 0.3 * own_kind


ATTRIBUTES = {
    "mean_income": {"of": "income", "over": "agents", "as": "mean"},
    "mean_space": {"of": "space", "over": "supply", "as": "mean"},
}


@pytest.mark.parametrize("entry", ENTRY)
@pytest.mark.parametrize("delay", [0, 1])
def test_a_city_at_rest_stays_so_under_a_term_that_follows_rents(entry, delay):
    stock = (
        "centre,flat,50; north,flat,30; south,house,30" if entry == "free" else "centre,flat,0; north,flat,0"
    )
    market = lasting(entry, Snobbery(), stock=stock).replace(costs=table("value; 40"))
    # Under free entry nothing pays at such costs. Otherwise builders put back what is pulled down.
    path = run(market, movers=0.2, building_delay=delay, redevelopment=0.1 * (entry == "needed"))
    assert path.rents.loc[2].to_numpy() == approx(path.rents.loc[0].to_numpy(), abs=1e-6, nan_ok=True)
    assert list(path.location[2]) == approx(list(path.location[0]), abs=1e-5)


@pytest.mark.parametrize(
    ("entry", "delay", "formulation"),
    [("free", 0, "newton"), ("free", 1, "clearing"), ("needed", 0, "clearing"), ("needed", 1, "newton")],
)
def test_movers_bid_with_the_term_of_the_whole_city(entry, delay, formulation):
    """By the auction, ln(share of an option's lettings) / mu + rent - bid - level is the same everywhere."""
    market = lasting(entry, Everything()).replace(attributes=ATTRIBUTES)
    path = run(market, formulation, movers=0.3, building_delay=delay, lagged="mean_income", change=GROWTH)
    whole, movers = path.periods[2].city, path.periods[2].equilibrium.city
    whole.attributes[:, 0] = path.periods[1].city.attributes[:, 0]
    assert whole.new.sum() > 1
    bids = movers.data.bids + movers.levels + Everything().bid(whole)
    gaps = (
        np.log(movers.winners[whole.has_rent] / movers.data.counts)
        - (bids - whole.rents[..., None])[whole.has_rent]
    )
    assert np.ptp(gaps) < 1e-6


def test_a_term_sees_the_latest_rent_of_an_option_that_nobody_leaves():
    market = town(
        agents=table("agent,count,income,moves; rich,30,30,0; poor,70,10,0.3"),
        barred=table("agent,type; rich,flat; poor,house"),
        attributes={name: rule | {"as": "total"} for name, rule in ATTRIBUTES.items()},
        options=table("zone,type,stock; centre,house,20; north,house,10; centre,flat,30; north,flat,40"),
        rent_level=[{"agent": "rich", "mean": 9}, {"agent": "poor", "mean": 3}],
        mechanisms=[Everything()],
    ).replace(zones=table("zone,access; centre,1; north,0.4"))
    path = run(market, movers="moves")
    assert path.rents.loc[2, "house"].isna().all()
    assert list(path.rents.loc[2, "flat"]) == approx(list(path.rents.loc[0, "flat"]))
    assert np.ptp(rb.appraise(path, path).overall["base"][:, "", "welfare"]) < 1e-6


def test_submarkets_that_share_one_mean_need_their_own_under_a_term():
    market = town(barred=table("agent,type; rich,flat; poor,house"), rent_level={"mean": 3})
    with pytest.raises(rb.InputError, match="each needs a rent level of its own"):
        run(market.replace(mechanisms=[Snobbery()]))


class Pollution(Mechanism):
    """A fee on building, which is a transfer, and harm from every unit that stands."""

    def cost(self, city):
        return 0.1 * np.ones(city.new.shape)

    def welfare(self, city):
        return -0.002 * (city.units**2).sum()


def spent_on(kind, city):
    """On a period's new units: their costs, ever worse sites, and what the mechanism adds."""
    new = city.new[city.new > 0]
    own = {
        Congestion: (0.0005 * city.new.sum(axis=1) ** 3).sum(),
        ScarceLabour: -ScarceLabour().welfare(city),
    }
    return (new * (4 + np.log(new) - 1)).sum() + own.get(kind, 0.0)


@pytest.mark.parametrize("kind", [Crowding, Congestion, ScarceLabour, Attachment, Pollution])
def test_between_forecasts_owners_gain_their_rents_less_all_that_building_has_cost(kind):
    base = lasting("free", kind())
    paths = [run(market, change=GROWTH) for market in (base, base.replace(subsidies=AID))]
    found = rb.appraise(*paths)
    gains = found.incidence.query("period == 2").groupby("party")["gain"].sum()
    before, after = (
        (path.periods[2].city.units * path.periods[2].city.rent).sum()
        - sum(spent_on(kind, period.city) for period in path.periods.values())
        for path in paths
    )
    assert gains["owners and suppliers"] == approx(after - before)
    assert gains.sum() == approx(found.overall["change"][2, "", "welfare"])
    assert ("others, by your mechanisms" in gains) == (kind in (Attachment, Pollution))
    assert found.whole_path.incidence["gain"].sum() == approx(found.summary()["welfare_change"])


def test_a_term_in_bids_counts_for_stayers_too():
    class Gift(Mechanism):
        def bid(self, city):
            return np.array([0, 0.25])

    paths = [run(lasting("free", *own), movers=0.2) for own in ([], [Gift()])]
    changes = rb.appraise(*paths).overall["change"]
    assert list(changes[:, "", "welfare"]) == approx([0.25 * 70] * 3) == list(changes[:, "", "benefit"])


def test_what_no_price_passes_on_is_not_given_to_owners_without_free_entry():
    base = lasting("needed", Pollution())
    before, after = base.solve("newton"), base.replace(subsidies=AID).solve("newton")
    gains = rb.appraise(before, after).incidence.groupby("party")["gain"].sum()
    harm = 0.002 * ((after.units**2).sum().sum() - (before.units**2).sum().sum())
    assert gains["others, by your mechanisms"] == approx(-harm)
    assert gains.sum() == approx(after.welfare - before.welfare)


def test_a_stored_forecast_gives_its_benefits_and_says_why_the_rest_is_blank(tmp_path):
    base = lasting("free", Attachment()).replace(budget={"share": 0.4, "softness": 1})
    paths = [run(market, movers=0.3, change=GROWTH) for market in (base, base.replace(subsidies=AID))]
    paths[0].save(tmp_path / "path")
    assert json.loads((tmp_path / "path/summary.json").read_text())["mechanisms"] == ["Attachment"]
    plain = base.replace(mechanisms=None)
    found, whole = rb.appraise(tmp_path / "path", paths[1], model=plain), rb.appraise(*paths)
    of_clusters = whole.incidence["gain"].where(whole.incidence["party"] == "cluster")
    assert list(found.incidence["gain"]) == approx(list(of_clusters), nan_ok=True)
    assert found.summary()["welfare_change"] is None
    assert "In the base case: No folder can hold your Attachment" in str(found)

    base.solve("newton").save(tmp_path / "single")
    plain.save(tmp_path / "single/solved")
    with pytest.raises(rb.InputError, match="do not hold their model"):
        rb.appraise(tmp_path / "single", plain, scenario={"periods": [0, 1]})
