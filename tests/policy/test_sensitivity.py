import numpy as np
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.policy import sensitivities
from tests.land.cities import random_city, table, town
from tests.policy.policies import added, residents, theil

UNLIKE = {("welfare", "count"), ("welfare", "taste"), ("benefit", "taste")}  # these compare unlike cities


def measured(result, baseline):
    """Outcomes from a result's public tables, each beside its name in a policy."""
    tables, location = result.market.tables, result.location
    people, agents = residents(result), tables["agents"].set_index("agent")
    rents = result.rents.stack().reindex(location.index.droplevel("agent")).fillna(0).to_numpy()
    subsidies = result._data.subsidies.transpose(2, 0, 1).ravel()
    paid = (location * subsidies).sum() + (result.city.new_units * result._data.construction_subsidies).sum()
    by_zone = location.groupby("zone", sort=False).sum()
    first = (
        (location * (rents - subsidies))["a1"].sum() / agents.loc["a1", "count"] / agents.loc["a1", "income"]
    )
    pairs = [
        ("welfare", result.welfare),
        ("outlay", paid),
        ({"outcome": "share", "agent": "a1", "zone": "z1"}, people.loc["z1", "a1"] / people.loc["z1"].sum()),
        ({"outcome": "rent", "by": "zone"}, (location * rents).groupby("zone", sort=False).sum() / by_zone),
        ({"outcome": "rent_burden", "agent": "a1"}, first),
        ({"outcome": "units", "by": ["zone", "type"]}, result.units.to_numpy().ravel()),
        ({"outcome": "total", "of": "mean_income"}, by_zone @ result.attributes["mean_income"]),
        ({"outcome": "benefit", "by": "agent"}, baseline._data.counts * -result.levels),
    ]
    return pairs + [("segregation", theil(people))] * (len(agents) > 1)


def changed(market, name, column, step):
    rows = market.tables[name]
    rows.loc[0, column] += step
    return market.replace(**{name: rows})


def parameters(result):
    """Each with the market after a step in it, and a step that suits it."""
    market = result.market
    yield (
        {"parameter": "subsidy", "agent": "a1", "zone": "z1"},
        lambda h: added(market, "subsidies", agent="a1", zone="z1", value=h),
        1e-4,
    )
    for of in "access", "mean_income":
        yield (
            {"parameter": "taste", "agent": "a1", "of": of},
            lambda h, of=of: changed(market, "tastes", of, h),
            1e-4,
        )
    if result._layout.shortage.all():
        yield {"parameter": "count", "agent": "a1"}, lambda h: changed(market, "agents", "count", h), 1e-2
    if result._layout.builds.any():
        yield (
            {"parameter": "construction_subsidy", "type": "t1"},
            lambda h: added(market, "construction_subsidies", type="t1", value=h),
            1e-4,
        )
        name, zone = key = result.shadow_prices.idxmax()
        limit = result.regulations.loc[key, "limit"]
        yield (
            {"parameter": "limit", "regulation": name, "zone": zone},
            lambda h: market.with_limit(name, zone, limit + h),
            1e-2,
        )


@pytest.mark.parametrize("seed", [1, 6, 12, 15, 16])
def test_sensitivities_match_finite_differences(seed):
    result = random_city(seed).solve("newton")
    for to, move, step in parameters(result):
        up, down = (measured(move(h).solve("newton", start=result), result) for h in (step, -step))
        for (of, more), (_, less) in zip(up, down, strict=True):
            expected = np.ravel(more - less) / (2 * step)
            if (of if isinstance(of, str) else of["outcome"], to["parameter"]) in UNLIKE:
                expected[:] = np.nan
            noise = 1e-9 * max(np.abs(more).max(), 1) / step
            assert sensitivities(result, of, to).to_numpy()[:, 0] == approx(
                expected, rel=1e-4, abs=noise, nan_ok=True
            ), (
                of,
                to,
            )


def test_without_externalities_a_limits_effect_on_welfare_is_its_shadow_price():
    result = town(
        regulations=table("regulation,zone,limit; cap,centre,30; cap,north,90; cap,south,0")
    ).solve()
    slopes = sensitivities(result, "welfare", {"parameter": "limit", "by": "zone"}).loc["welfare"]
    assert slopes[["centre", "north"]].tolist() == approx([result.shadow_price("cap", "centre"), 0])
    assert np.isnan(slopes["south"])


def test_many_parameters_at_once_give_the_same_as_one_at_a_time(prototype):
    result, of = prototype.solve("newton"), {"outcome": "rent", "by": ["zone", "type"]}
    every = sensitivities(result, of, {"parameter": "subsidy", "by": ["agent", "zone"]})
    one = sensitivities(result, of, {"parameter": "subsidy", "agent": "rich", "zone": "east"})
    assert every["rich", "east"].to_numpy() == approx(one["subsidy"].to_numpy())
    assert every.loc[("east", "house"), ("rich", "east")] > 0


def test_a_count_has_no_derivative_where_the_stock_exactly_fits():
    market = town(options=table("zone,type,stock; centre,house,60; north,flat,40"))
    with pytest.raises(rb.InputError, match="exactly houses"):
        sensitivities(market.solve("newton"), "welfare", "count")
