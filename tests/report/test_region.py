"""The page of a region with households and firms."""

import numpy as np
import pytest
from pytest import approx

from rbsm_opt.report.pages import city, land
from tests.land.cities import table
from tests.land.test_region import WITH_FIRMS, region


@pytest.mark.parametrize("of_firms", ["0", ""])
def test_a_zones_mean_income_is_that_of_its_households(of_firms):
    agents = table(f"agent,count,income,submarket; families,50,30,homes; shops,55,{of_firms},work")
    result = region(**WITH_FIRMS | {"agents": agents, "tastes": None}).solve("newton")
    assert city.mean_incomes(result).to_numpy() == approx(np.full(3, 30))


def test_homes_and_premises_have_maps_of_their_own():
    result = region(**WITH_FIRMS).solve("newton")
    rents = city.rents_by_submarket(result)
    assert list(rents) == ["Mean rent: homes", "Mean rent: work"]
    assert rents["Mean rent: work"].to_numpy() == approx(result.rents["flat"].to_numpy())
    assert list(city.rents_by_submarket(region().solve("newton"))) == ["Mean rent"]


def test_the_page_has_the_rent_burden_of_households():
    result = region(**WITH_FIRMS).solve("newton")
    (part,) = land.rent_burden(result, None)
    assert part.frame["burden"].to_dict() == approx(result.rent_burden["burden"].dropna().to_dict())
    assert list(part.frame.index) == ["poor", "rich"]
