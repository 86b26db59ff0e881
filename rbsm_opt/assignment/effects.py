"""Local comparative statics: how a small change works its way along the chains."""

from dataclasses import replace

import numpy as np

from rbsm_opt.assignment.answer import Answer
from rbsm_opt.assignment.certificate import certify
from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.game import Effort, game
from rbsm_opt.assignment.inputs import Inputs
from rbsm_opt.assignment.solving import certified
from rbsm_opt.assignment.structure import Equilibrium, generated_prices
from rbsm_opt.assignment.utility import Array

NUDGE = 1e-6  # of the wealth, or of the buyer's largest gain


def effects(market: Inputs, extreme: Extreme, found: Equilibrium, buyer: int, good: int | None) -> Array:
    """The derivative of each price as the buyer's value of a good rises; with no good, the buyer's wealth.

    Ties allow several forests, of which only some survive the change. Then the search finds one that does.
    """
    data = Data.of(market)
    if good is None:
        size = data.wealth[buyer] if 0 < data.wealth[buyer] < np.inf else 1.0
    else:
        values = data.values[buyer]
        size = np.ptp(values[values > -np.inf]) or 1.0
    step = 2.0 ** np.floor(np.log2(NUDGE * size))
    nudged, further = (_nudged(market, buyer, good, times * step) for times in (1, 2))
    near, far = Data.of(nudged), Data.of(further)
    chains = found.chains
    if (
        max(
            certify(
                nudged, Answer.at(generated_prices(near, chains), found.holdings), extreme
            ).residuals.values()
        )
        > 1e-12
    ):
        chains = certified(nudged, near, extreme, game, Effort())[0].chains
    before, once, twice = (generated_prices(each, chains) for each in (data, near, far))
    return (4 * (once - before) - (twice - before)) / (2 * step)  # one-sided, of second order


def _nudged(data: Inputs, buyer: int, good: int | None, step: float) -> Inputs:
    wealth, values = data.wealth.copy(), data.pairs.value.copy()
    if good is None:
        wealth[buyer] += step
    elif (pair := data.pairs.find(buyer, good)) >= 0:
        values[pair] += step
    return replace(data, wealth=wealth, pairs=replace(data.pairs, value=values))
