"""Each side of an appraisal as a `City` for each period, with the accounts that depend on earlier periods.

All money is a flow for the time that one rent is paid for. So along a forecast the cost and the subsidy of a
new unit recur, as its rent does:

    welfare[t] = welfare(city[t]) - sum_(s < t) (building_cost(city[s]) - site_values(city[s]))

Stayers count like movers: at the period's rents, with their cluster's surplus, and with any term in bids.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rbsm_opt.forecasting import Forecast
from rbsm_opt.land import City, LandMarket, LandResult, measures
from rbsm_opt.land.result import rent_basis
from rbsm_opt.land.values import land_values, net_rents
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import preferences


@dataclass(frozen=True, eq=False)
class Case:
    """A city with its accounts. Their defaults are what is known without the model."""

    period: Any  # a year, or None for a single equilibrium
    city: City
    market: LandMarket | None  # for groups and maps: it may only have been lent
    rent_basis: str
    residual: float
    preferences: Mapping[str, str] = field(default_factory=dict)  # empty without the model
    welfare: float = np.nan
    others: float = 0.0  # what users' mechanisms add to welfare, and no price passes on
    outlay: float = np.nan
    builders: float = np.nan  # their profits in this period, with the value of sites and permits
    building_outlay: Any = np.nan  # [zone, type], for all that has been built so far, less owners' taxes
    land_values: Any = np.nan  # [zone, type], after the cost of all that has been built so far
    home_values: Any = np.nan  # [zone, type]: what a unit of the base year's stock, or its site, earns
    project_cost: float = 0.0  # of those that a policy funds, which `welfare` and `outlay` leave out
    early_levels: bool = False  # early releases gave the levels of movers another zero

    @property
    def has_owners(self) -> bool:
        """Whether the owners of the stock can be told apart from builders."""
        return self.period is None and bool(self.city.data.free_entry)


def cases_of(result: LandResult | Forecast) -> list[Case]:
    if isinstance(result, LandResult):
        return accounted([Case(None, result.city, result.market, rent_basis(result), result.residual)])
    return accounted(Case(p.year, p.city, p.model, p.rent_basis, p.residual) for p in result.periods.values())


def accounted(cases: Iterable[Case]) -> list[Case]:
    """Successive cases, each with the model that was solved, and now with their accounts."""
    found, earlier_cost = list[Case](), 0.0
    earlier_subsidies = earlier_values = np.zeros(1)  # of building and clearing, [zone, type]
    surviving, sites = np.ones(1), np.zeros(1)  # of a unit of the base year's stock
    for case in cases:
        assert case.market is not None
        city, stock, rents = case.city, case.city.data.stock, net_rents(case.city)
        # A mechanism with a cost may also value what stands. That is no cost of building, and must not recur.
        standing = measures.building_cost(replace(city, new_units=0 * city.new_units))
        standing = np.nan_to_num(standing, posinf=0.0, neginf=0.0)  # as 0 ln 0 is 0
        cost, cleared = float(measures.building_cost(city) - standing), measures.site_values(city)
        subsidies = (city.new_units * city.data.construction_subsidies).sum(axis=2)
        before = found[-1].city.units if found else stock
        sites = sites + surviving * ratio(cleared, np.maximum(before, stock))
        surviving = surviving * (1 - ratio(before - (city.units - city.new), before).clip(0, 1))
        values = land_values(city) if city.data.free_entry else np.nan
        complete = replace(
            case,
            preferences=preferences(case.market, case.rent_basis == "relative"),
            welfare=measures.welfare(city) - earlier_cost,
            others=float(measures.other_gains(city) - standing),
            outlay=measures.outlay(city) + earlier_subsidies.sum(),
            builders=(city.new * rents + subsidies).sum() - cost,
            building_outlay=earlier_subsidies + subsidies - measures.owner_taxes(city),
            land_values=earlier_values + values,
            home_values=surviving * rents + sites,
        )
        found.append(complete)
        earlier_cost += cost - cleared.sum()
        earlier_subsidies = earlier_subsidies + subsidies
        earlier_values = earlier_values + values - city.units * rents
    return found
