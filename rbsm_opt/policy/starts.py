"""Where a search starts: a policy, with the equilibrium that it brings about."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.land.solving import equilibrium_near
from rbsm_opt.land.starts import warm_start
from rbsm_opt.land.system import State
from rbsm_opt.policy.instruments import DecisionSpace
from rbsm_opt.policy.quantities import Quantities

REACH = 2.0  # of a random start from the mildest policy, in scaled decisions


@dataclass(frozen=True, eq=False)
class StartingPolicy:
    space: DecisionSpace
    decisions: Array
    state: State

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities.at(self.space, self.state, self.decisions)


def starts_for(space: DecisionSpace, baseline: LandResult, count: int, seed: int) -> Iterator[StartingPolicy]:
    """The mildest policy within the bounds, then random ones.

    Limits may leave no equilibrium. Such a policy is drawn towards the loosest limits until it has one.
    """
    random, mildest = np.random.default_rng(seed), space.mildest
    low, high = np.maximum(space.lower, mildest - REACH), np.minimum(space.upper, mildest + REACH)
    loosening = np.sign(space.on_room.sum(axis=0))
    safe = np.select([loosening > 0, loosening < 0], [space.upper, space.lower], mildest)
    for n in range(count):
        wanted = (
            random.uniform(low, high)
            if n
            else mildest + 0.01 * np.abs(loosening) * (high + low - 2 * mildest)
        )
        for pull in 0.0, 0.5, 1.0:
            decisions = wanted + pull * (safe - wanted)
            economy = space.economy_at(decisions)
            if state := equilibrium_near(economy, warm_start(economy, baseline)):
                yield StartingPolicy(space, decisions, state)
                break
