"""The three policies of models/region, each against an answer from plain solves."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb


@pytest.fixture(scope="module")
def region(models):
    return rb.load(models / "region")


@pytest.fixture
def best_of(region, beside_models):
    return lambda name, **options: rb.optimize(region, f"models/region/policies/{name}.toml", **options)


def test_no_other_five_of_the_most_promising_zones_lower_the_burden_more(region, best_of):
    best, rules = best_of("upzoning"), region.tables["regulations"]

    def burden(*zones):
        raised = rules.assign(limit=rules["limit"] + 500 * rules["zone"].isin(zones))
        return (
            region.replace(regulations=raised)
            .solve("newton", start=best.baseline)
            .rent_burden["burden"]["low"]
        )

    prices = best.baseline.shadow_price("zoning")
    promising = sorted(prices.index[prices > 0], key=burden)[:6]
    burdens = {zones: burden(*zones) for zones in combinations(promising, 5)}
    chosen = best.decision("upzoning")
    assert set(chosen.index[chosen == 500]) == set(min(burdens, key=burdens.get))
    assert best.objective == approx(min(burdens.values()))
    assert best.gain > 0


def test_the_last_dollar_gains_the_poorest_as_much_in_vouchers_as_in_building(region, best_of):
    best = best_of("vouchers", starts=1)

    def gained(voucher=0.0, building=0.0):
        """Per dollar of further outlay."""
        result = region.replace(
            subsidies=pd.DataFrame({"agent": ["low"], "value": best.decision("voucher") + voucher}),
            construction_subsidies=pd.DataFrame(
                {"type": ["house", "flat"], "value": best.decision("building") + building}
            ),
        ).solve("newton", start=best.optimum)
        outlay = rb.appraise(best.optimum, result).summary()["outlay_change"]
        return best.baseline.counts["low"] * (best.optimum.levels - result.levels)["low"] / outlay

    more, less = ([gained(voucher=step), gained(building=step)] for step in (1e-4, -1e-4))
    assert max(more) <= min(less)  # so no dollar gains by moving, also where a limit only just binds
    assert max(more) == approx(best.shadow_price("budget"), rel=1e-3)
    assert best.appraisal.summary()["outlay_change"] == approx(20_000)
    assert best.objective == approx(best.optimum.benefit(best.baseline)["low"])


def test_the_funded_projects_are_the_best_that_the_budget_allows(region, best_of):
    best, tables = best_of("projects"), region.tables
    costs = {"east rail": 45, "north rail": 50, "south rail": 55, "parks": 8, "1,000 flats": 17}
    travel, zones, options, rules = (tables[name] for name in ("travel", "zones", "options", "regulations"))
    start, end = (travel[side].str.split("-").str[0] for side in ("from", "to"))

    def worth(names):
        served, flats = [name.split()[0] for name in names], 1000 * ("1,000 flats" in names)
        faster = start.isin(served) & (end == "core") | end.isin(served) & (start == "core")
        in_block = (options["zone"] == "core-03") & (options["type"] == "flat")
        parks = 0.5 * ("parks" in names) * zones["zone"].isin(["core-09", "core-14"])
        changed = region.replace(
            travel=travel.assign(minutes=travel["minutes"] * np.where(faster, 0.85, 1)),
            zones=zones.assign(amenity=zones["amenity"] + parks),
            options=options.assign(stock=options["stock"] + flats * in_block),
            regulations=rules.assign(limit=rules["limit"] + flats * (rules["zone"] == "core-03")),
        )
        return changed.solve("newton", start=best.baseline).welfare - 1000 * sum(map(costs.get, names))

    portfolios = [names for size in range(4) for names in combinations(costs, size)]
    worths = {names: worth(names) for names in portfolios if sum(map(costs.get, names)) <= 100}
    funded = best.decision("project")
    assert tuple(funded.index[funded == 1]) == max(worths, key=worths.get)
    assert best.gain == approx(max(worths.values()) - worths[()], rel=1e-6)
