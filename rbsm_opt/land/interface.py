"""All that `policy` and `studies` may use of `land` beyond its public classes. It is internal too.

- The input as arrays: `data_of`, `reader_of`, `labels`, and the submarkets of `layout_of`.
- The answer as arrays: `answer_in`, and in scaled units `state_of`.
- The equations: the modules of `land.model`.
- The system that they make: an `Economy`, the `State` at a `Point`, its Jacobian, and `equilibrium_near`.
"""

# ruff: noqa: F401

from rbsm_opt.land.check import TOLERANCE, Answer
from rbsm_opt.land.equilibria import DISTINCT
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.inputs import labels
from rbsm_opt.land.inputs.data import Array, LandData, Mask, Positions
from rbsm_opt.land.inputs.reading import Reader
from rbsm_opt.land.market import LandMarket
from rbsm_opt.land.model import (
    arithmetic,
    attributes,
    auction,
    bids,
    economies,
    rent_level,
    supply,
    vacancy,
    welfare,
)
from rbsm_opt.land.model.submarkets import Layout, layout_of
from rbsm_opt.land.numerics.continuation import converge
from rbsm_opt.land.numerics.jacobian import active_jacobian
from rbsm_opt.land.numerics.point import Point
from rbsm_opt.land.numerics.scaling import Economy, economy_of
from rbsm_opt.land.numerics.state import ACCEPTED, State
from rbsm_opt.land.result import LandResult


def data_of(source: LandMarket | LandResult) -> LandData:
    return source._data


def reader_of(market: LandMarket) -> Reader:
    """For columns of the market's tables that the equilibrium does not use."""
    return market._reader


def answer_in(result: LandResult) -> Answer:
    return result._found


def state_of(result: LandResult) -> State:
    return result._state


def equilibrium_near(economy: Economy, start: Point, max_iterations: int = 400) -> State | None:
    """The equilibrium that Newton's method reaches, if any. It has not been through the check."""
    state = converge(Newton(max_iterations), economy, start)
    return state if state.error <= ACCEPTED else None
