"""All that `policy` and `studies` may use of `land` beyond its public classes. It is internal too.

- The input as arrays: `data_of`, `reader_of`, `labels`, and the submarkets of `layout_of`.
- The answer as arrays: `answer_in`, and in scaled units `state_of`.
- The equations: the modules of `land.model`.
- The system that they make: an `Economy`, the `State` at a `Point`, its Jacobian, and `equilibrium_near`.
- The paper's algorithm, to replicate its experiments: `from_random_start` and `local_steps`.
"""

# ruff: noqa: F401

from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rbsm_opt.land import check
from rbsm_opt.land.check import TOLERANCE, Answer
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.feasibility.diagnosis import prepare
from rbsm_opt.land.formulations import formulation_class
from rbsm_opt.land.formulations.local_iterations import Damping, LocalIterations
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.inputs import labels
from rbsm_opt.land.inputs.data import Array, LandData, Mask, Positions, ReadOnly, RentLevel
from rbsm_opt.land.inputs.reading import Reader
from rbsm_opt.land.inputs.start import WarmStart
from rbsm_opt.land.inputs.travel import Travel
from rbsm_opt.land.market import LandMarket
from rbsm_opt.land.model import (
    arithmetic,
    attributes,
    auction,
    bids,
    budgets,
    economies,
    regulations,
    rent_level,
    supply,
    vacancy,
    welfare,
)
from rbsm_opt.land.model.arithmetic import constant, product, quietly, x_log_x
from rbsm_opt.land.model.submarkets import Layout, layout_of
from rbsm_opt.land.numerics.answer import answer_of
from rbsm_opt.land.numerics.continuation import converge
from rbsm_opt.land.numerics.jacobian import REGULARISER, Jacobian, Linearisation, active_jacobian, jacobian
from rbsm_opt.land.numerics.point import Point, inequalities
from rbsm_opt.land.numerics.scaling import Economy, economy_of
from rbsm_opt.land.numerics.starts import cold_start, random_start, warm_start
from rbsm_opt.land.numerics.state import ACCEPTED, State
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.solving import conclude, new_formulation, require_memory, resolve

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import new_model
    from rbsm_opt.land.formulations.clearing import Conditions

IN_PYOMO = {"new_model": "algebra.statement", "Conditions": "clearing"}


def __getattr__(name: str) -> Any:
    """What needs Pyomo is imported on first use, since that is slow to load."""
    if name not in IN_PYOMO:
        raise AttributeError(name)
    return getattr(import_module(f"rbsm_opt.land.formulations.{IN_PYOMO[name]}"), name)


def passes_check(data: LandData, state: State) -> bool:
    """Whether the state is an equilibrium of the market with this input."""
    stated = State(replace(state.economy, data=data), state.point, state.auction)
    return not check.failures(check.residuals(data, answer_of(stated)))


def data_of(source: LandMarket | LandResult) -> LandData:
    return source._data


def reader_of(market: LandMarket) -> Reader:
    """For columns of the market's tables that the equilibrium does not use."""
    return market._reader


def answer_in(result: LandResult) -> Answer:
    return result._found


def surplus_of(result: LandResult) -> pd.Series:
    """That of one agent of each cluster. Its rise between two results is the benefit."""
    return result._surplus_each


def state_of(result: LandResult) -> State:
    return result._state


def equilibrium_near(economy: Economy, start: Point, max_iterations: int = 400) -> State | None:
    """The equilibrium that Newton's method reaches, if any. It has not been through the check."""
    state = converge(Newton(max_iterations), economy, start)
    return state if state.error <= ACCEPTED else None


def from_random_start(market: LandMarket, random: np.random.Generator) -> LandResult:
    """The checked equilibrium of `fixed-point`, from lopsided neighbourhoods and random levels."""
    economy = prepare(market._data)
    start = replace(random_start(economy, random), levels=random.normal(0, 3, len(economy.counts)))
    search, began = new_formulation("fixed-point"), perf_counter()
    return conclude(market, "fixed-point", search, search.run(economy, start), began, [])


def local_steps(market: LandMarket) -> Iterator[tuple[str, Callable[[], None], Callable[[], Array]]]:
    """The fixed points of the first general iteration in turn: a name, one full step, and its unknowns."""
    economy = prepare(market._data)
    local = LocalIterations(economy, cold_start(economy))  # at an infinite tolerance its methods step once

    def adjust_levels() -> None:
        local.level_damping = Damping(1.0)
        local.adjust_levels(np.inf)

    def adjust_supply() -> None:  # rents answer to what is built, while the winners stand still
        local.supply_damping = Damping(1.0)
        local.adjust_supply(np.inf)
        local.point = replace(local.point, attributes=local.at_supply(winners).mix.attributes)

    yield "levels", adjust_levels, lambda: local.point.levels
    yield "location", lambda: local.adjust_location(np.inf), lambda: local.at_supply().auction.winners
    winners, every = local.at_supply().auction, np.ones(local.point.zone_prices.shape, bool)
    yield "supply", adjust_supply, lambda: local.log_new
    yield "shadow prices", lambda: local.bind(every, np.inf), lambda: local.point.zone_prices
