"""A solved city in one period, with all that an appraisal reads of it. What is not known is NaN."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.interface import (
    Array,
    LandData,
    answer_in,
    budgets,
    data_of,
    economies,
    reader_of,
    state_of,
    welfare,
    x_log_x,
)
from rbsm_opt.studies.forecast import Forecast


@dataclass(frozen=True, eq=False)
class Snapshot:
    zones: pd.Index
    types: pd.Index
    agents: pd.Index
    located: Array  # [zone, type, agent]
    rents: Array  # [zone, type]; NaN where nothing is let
    built: Array  # [zone, type]
    vacant: Array  # [zone, type]
    surplus: Array  # [agent]: of one agent, up to a constant
    welfare: float
    residual: float
    subsidies: Array | float = np.nan  # [zone, type, agent], for each agent
    building_outlay: Array | float = np.nan  # [zone, type]
    incomes: Array | float = np.nan  # [agent]; NaN too if rents are only relative
    stayers: Array | float = 0.0  # [zone, type, agent]
    stock: Array | None = None  # [zone, type], where the gains of owners and of builders can be told apart
    builders: float = np.nan  # their profits, with the value of sites and permits
    project_cost: float = 0.0  # of those that a policy funds, which `welfare` leaves out
    rent_level_held: bool = False
    market: LandMarket | None = None
    groups: dict[str, Array] = field(default_factory=dict)  # each zone's label in each column of groups

    def described_by(self, market: LandMarket, relative_rents: bool) -> "Snapshot":
        """With the incomes and the groups of a model that has these zones and clusters."""
        data, reader = data_of(market), reader_of(market)
        zones, agents = data.zones.get_indexer(self.zones), data.agents.get_indexer(self.agents)
        columns = [by[0] for by in reader.zone_groups().values()]
        return replace(
            self,
            incomes=np.nan if data.incomes is None or relative_rents else data.incomes[agents],
            groups={column: reader.grouping(column, "zones").cells[zones] for column in columns},
            market=market,
        )


def of_result(result: LandResult) -> Snapshot:
    data, found = data_of(result), answer_in(result)
    snapshot = _snapshot(result.market, result, found.located, found.new_units, result.welfare)
    if not data.free_entry:
        return snapshot
    income = found.new_units * (np.nan_to_num(snapshot.rents)[..., None] + data.construction_subsidies)
    return replace(snapshot, stock=data.stock, builders=income.sum() - _cost(data, found.new_units))


def of_forecast(forecast: Forecast) -> Iterator[tuple[int, Snapshot]]:
    """Stayers count at the period's rents. Like a rent, a new unit's cost and subsidy recur."""
    cost, outlay = 0.0, np.zeros(1)
    for year, period in forecast.periods.items():
        data, vacant = data_of(period.model), answer_in(period.equilibrium).vacant
        located = spread(period.location, data.zones, data.types, data.agents)
        new = spread(period.new_units, data.zones, data.types, data.suppliers)
        attributes = period.attributes.fillna(period.attributes.mean()).fillna(0.0).to_numpy()
        value = float(welfare.welfare(data, located, new, vacant, attributes)) - cost
        snapshot = _snapshot(period.model, period.equilibrium, located, new, value)
        cost, outlay = cost + _cost(data, new), outlay + snapshot.building_outlay
        yield year, replace(snapshot, building_outlay=outlay, residual=max(period.residuals.values()))


def spread(values: pd.Series, *axes: pd.Index, absent: float = 0.0) -> Array:
    """A series as an array over these axes, which are named as the levels of its index are."""
    array = np.full([len(axis) for axis in axes], absent)
    array[*(axis.get_indexer(values.index.get_level_values(str(axis.name))) for axis in axes)] = (
        values.to_numpy()
    )
    return array


def _snapshot(market: LandMarket, result: LandResult, located: Array, new: Array, value: float) -> Snapshot:
    data, found, bidders = data_of(market), answer_in(result), data_of(result)
    shares = found.located / np.where(bidders.counts > 0, bidders.counts, 1.0)
    cutoffs, ones = budgets.Cutoffs.of(bidders), np.ones(len(data.agents))
    return Snapshot(
        data.zones,
        data.types,
        data.agents,
        located,
        rents=result.rents.to_numpy(),
        built=new.sum(axis=2),
        vacant=found.vacant,
        surplus=welfare.surplus(cutoffs, data.mu, ones, found.levels, shares, np.nan_to_num(found.rents)),
        welfare=value,
        residual=result.residual,
        subsidies=data.subsidies,
        building_outlay=(new * data.construction_subsidies).sum(axis=2),
        stayers=0.0 if data.stayers is None else data.stayers,
        rent_level_held=bool(state_of(result).economy.rent_groups),
    ).described_by(market, result.relative_rents)


def _cost(data: LandData, new: Array) -> float:
    """Of building, as welfare counts it: the more is built in one place, the worse are the sites."""
    sites = x_log_x(new) - new * (1 + np.log(np.where(data.sizes > 0, data.sizes, 1.0)))[..., None]
    return float((new * economies.unit_costs(data, new) + sites / data.lambda_).sum())
