"""Where a search starts: a policy, with the equilibrium that it brings about."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land import LandResult
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.continuation import converge
from rbsm_opt.land.numerics.starts import warm_start
from rbsm_opt.land.numerics.state import ACCEPTED, State
from rbsm_opt.policy.levers import Levers
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.vectors import numbers

REACH = 2.0  # of a random start from the mildest policy, in scaled decisions


@dataclass(frozen=True, eq=False)
class Start:
    levers: Levers
    decisions: Array
    state: State

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities.at(self.levers, self.state, self.decisions)


def starts_for(levers: Levers, baseline: LandResult, count: int, seed: int) -> Iterator[Start]:
    """The mildest policy within the bounds, then random ones.

    Limits may leave no equilibrium. Such a policy is drawn towards the loosest limits until it has one.
    """
    random, mildest = np.random.default_rng(seed), levers.mildest
    low, high = np.maximum(levers.lower, mildest - REACH), np.minimum(levers.upper, mildest + REACH)
    loosening = np.sign(levers.on_room.sum(axis=0))
    safe = np.select([loosening > 0, loosening < 0], [levers.upper, levers.lower], mildest)
    for n in range(count):
        wanted = (
            random.uniform(low, high)
            if n
            else mildest + 0.01 * np.abs(loosening) * (high + low - 2 * mildest)
        )
        for pull in 0.0, 0.5, 1.0:
            decisions = wanted + pull * (safe - wanted)
            economy = levers.economy_at(decisions)
            state = converge(Newton(400), economy, warm_start(economy, baseline))
            if state.error <= ACCEPTED:
                yield Start(levers, decisions, state)
                break


def add_rent_constants(model: Any, start: Start) -> list[Any]:
    values = numbers(start.quantities.coordinates)[start.levers.b3]
    model.b3 = pyo.Var(range(len(values)), initialize=dict(enumerate(values)), doc="sets the rent level")
    return list(model.b3.values())
