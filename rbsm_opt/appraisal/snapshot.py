"""A solved city in one period, with all that an appraisal reads of it. What is not known is NaN."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rbsm_opt.forecasting import Forecast
from rbsm_opt.forecasting.fading import faded
from rbsm_opt.forecasting.period import Occupancy
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.measures import building_cost, other_gains, surplus, welfare
from rbsm_opt.land.result import rent_basis
from rbsm_opt.scenarios.markets import preferences


@dataclass(frozen=True, eq=False)
class Snapshot:
    zones: pd.Index
    types: pd.Index
    agents: pd.Index
    located: Array  # [zone, type, agent]
    rents: Array  # [zone, type]; NaN where nothing is let
    new: Array  # [zone, type, supplier]
    vacant: Array  # [zone, type]
    surplus: Array  # [agent]: of one agent, up to a constant
    welfare: float
    residual: float
    rent_basis: str
    subsidies: Array | float = np.nan  # [zone, type, agent], for each agent
    building_outlay: Array | float = np.nan  # [zone, type]
    incomes: Array | float = np.nan  # [agent]; NaN too if rents are only relative
    stayers: Array | float = 0.0  # [zone, type, agent]
    stock: Array | None = None  # [zone, type], where the gains of owners and of builders can be told apart
    builders: float = np.nan  # their profits, with the value of sites and permits
    others: float = 0.0  # what users' mechanisms add to welfare, and no price passes on
    project_cost: float = 0.0  # of those that a policy funds, which `welfare` leaves out
    preferences: pd.Series = field(default_factory=pd.Series)
    market: LandMarket | None = None
    groups: dict[str, Array] = field(default_factory=dict)  # each zone's label in each column of groups

    @property
    def built(self) -> Array:
        return self.new.sum(axis=2)

    def described_by(self, market: LandMarket) -> "Snapshot":
        """With the groups of a model that has these zones."""
        reader, zones = reader_of(market), data_of(market).zones.get_indexer(self.zones)
        columns = [by[0] for by in reader.zone_groups().values()]
        groups = {column: reader.grouping(column, "zones").cells[zones] for column in columns}
        return replace(self, groups=groups, market=market)

    def solving(self, market: LandMarket) -> "Snapshot":
        """With all that is known from the model that was solved, whose labels these are."""
        data, relative = data_of(market), self.rent_basis == "relative"
        outlay = (self.new * data.construction_subsidies).sum(axis=2)
        return replace(
            self.described_by(market),
            subsidies=data.subsidies,
            building_outlay=outlay,
            incomes=np.nan if data.incomes is None or relative else data.incomes,
            stayers=0.0 if data.stayers is None else data.stayers,
            stock=data.stock if data.free_entry else None,
            builders=(self.built * np.nan_to_num(self.rents) + outlay).sum() - _cost(self, data),
            preferences=preferences(market, relative),
        )


def of_result(result: LandResult) -> Snapshot:
    data, found = data_of(result), result.city
    return Snapshot(
        data.zones,
        data.types,
        data.agents,
        found.located,
        rents=result.rents.to_numpy(),
        new=found.new_units,
        vacant=found.vacant,
        surplus=surplus(found),
        welfare=result.welfare,
        residual=result.residual,
        rent_basis=rent_basis(result),
        others=float(other_gains(found)),
    ).solving(result.market)


def of_forecast(forecast: Forecast) -> Iterator[tuple[int, Snapshot]]:
    """Stayers count at the period's rents and bid levels."""
    cities = {
        year: replace(
            of_result(period.equilibrium),
            located=period._city.residents,
            new=period._new,
            surplus=period.households["surplus"].to_numpy(),
            residual=max(period.residuals.values()),
            rent_basis=period.rent_basis,
        ).solving(period.model)
        for year, period in forecast.periods.items()
    }
    return along_path(cities)


def along_path(cities: Mapping[int, Snapshot]) -> Iterator[tuple[int, Snapshot]]:
    """With each period's welfare and outlay. Like its rent, a new unit's cost and subsidy recur."""
    cost, outlay, years = 0.0, np.zeros(1), list(cities)
    for year, city in cities.items():
        assert city.market is not None
        data = data_of(faded(city.market, years, year))
        attributes = Occupancy(city.located, city.vacant).perceived_attributes(data)
        value = welfare(_as_city(city, data, attributes)) - cost
        cost, outlay = cost + _cost(city, data), outlay + city.building_outlay
        yield year, replace(city, welfare=value, building_outlay=outlay, stock=None)


def spread(values: pd.Series, *axes: pd.Index, absent: float = 0.0) -> Array:
    """A series as an array over these axes, which are named as the levels of its index are."""
    array = np.full([len(axis) for axis in axes], absent)
    array[*(axis.get_indexer(values.index.get_level_values(str(axis.name))) for axis in axes)] = (
        values.to_numpy()
    )
    return array


def _as_city(one: Snapshot, data: LandData, attributes: Array) -> City:
    return City(data, one.located, one.new, one.vacant, one.rents, -one.surplus, attributes, np.zeros(0))


def _cost(one: Snapshot, data: LandData) -> float:
    return float(
        building_cost(_as_city(one, data, Occupancy(one.located, one.vacant).perceived_attributes(data)))
    )
