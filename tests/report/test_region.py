"""The page of a region with households and firms."""

import numpy as np
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import report
from rbsm_opt.report.pages import land
from tests.land.cities import table
from tests.land.test_region import WITH_FIRMS, region
from tests.report.pages import in_a_row
from tests.report.test_plots import legend, lengths, rows


def stills(result):
    figure = report.figures(result, shapes=in_a_row(result.rents.index))["map"]
    maps = zip(figure.texts, figure.axes, strict=False)  # the keys come after them
    return {text.get_text(): np.asarray(axes.collections[0].get_array()) for text, axes in maps}


@pytest.mark.parametrize("of_firms", ["0", ""])
def test_a_zones_mean_income_is_that_of_its_households(of_firms):
    agents = table(f"agent,count,income,submarket; families,50,30,homes; shops,55,{of_firms},work")
    result = region(**WITH_FIRMS | {"agents": agents, "tastes": None}).solve("newton")
    assert stills(result)["Mean income: homes"] == approx(np.full(3, 30))


def test_homes_and_premises_have_maps_of_their_own():
    result = region(**WITH_FIRMS).solve("newton")
    maps = stills(result)
    assert list(maps) == ["Mean rent: homes", "Mean rent: work", "Mean income: homes"]
    assert maps["Mean rent: work"] == approx(result.rents["flat"].to_numpy())
    assert list(stills(region().solve("newton"))) == ["Mean rent", "Mean income"]


def test_many_zones_are_grouped_by_rent_and_by_county_with_firms_apart(models):
    result = rb.load(models / "region").solve("newton")
    figures = report.figures(result)
    households = ["low", "modest", "middle", "high"]
    assert legend(figures["location"]) == households
    assert legend(figures["location: work"]) == ["shops", "offices"]

    axes, people = figures["location by county"].axes[0], result.totals("county", "agent")["agents"].unstack()
    shares = 100 * people["low"] / people[households].sum(axis=1)
    assert lengths(axes.collections[0]) == approx(shares[rows(axes)].tolist())

    axes, homes = figures["location"].axes[0], ["house", "flat"]
    rents = (result.rents * result.units)[homes].sum(axis=1) / result.units[homes].sum(axis=1)
    dearest = rents.index[rents > float(rows(axes)[0].split()[0]) - 0.005]
    people = result.location.groupby(["zone", "agent"]).sum().unstack().loc[dearest, households].sum()
    assert len(rows(axes)) == 10
    assert people.sum() == approx(result.location[households].sum() / 10, rel=0.2)
    assert [lengths(bars)[0] for bars in axes.collections] == approx((100 * people / people.sum()).tolist())


def test_the_page_has_the_rent_burden_of_households():
    result = region(**WITH_FIRMS).solve("newton")
    (part,) = land.rent_burden(result)
    assert part.frame["burden"].to_dict() == approx(result.rent_burden["burden"].dropna().to_dict())
    assert list(part.frame.index) == ["poor", "rich"]
