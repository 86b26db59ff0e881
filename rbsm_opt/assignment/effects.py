"""Local comparative statics: how a small change works its way along the chains."""

from dataclasses import replace

import numpy as np

from rbsm_opt.assignment.certificate import certify
from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.game import Effort, game
from rbsm_opt.assignment.solving import certified
from rbsm_opt.assignment.structure import Equilibrium, generated_prices
from rbsm_opt.assignment.utility import Array

NUDGE = 1e-6  # of the wealth, or of the buyer's largest gain


def effects(data: Data, extreme: Extreme, found: Equilibrium, buyer: int, good: int | None) -> Array:
    """The derivative of each price as the buyer's value of a good rises; with no good, the buyer's wealth.

    Ties allow several forests, of which only some survive the change. Then the search finds one that does.
    """
    if good is None:
        size = data.wealth[buyer] if 0 < data.wealth[buyer] < np.inf else 1.0
    else:
        values = data.values[buyer]
        size = np.ptp(values[values > -np.inf]) or 1.0
    step = 2.0 ** np.floor(np.log2(NUDGE * size))
    near, far = (_nudged(data, buyer, good, times * step) for times in (1, 2))
    chains = found.chains
    if max(certify(near, generated_prices(near, chains), found.holdings, extreme).residuals.values()) > 1e-12:
        chains = certified(near, extreme, game, Effort())[0].chains
    before, once, twice = (generated_prices(market, chains) for market in (data, near, far))
    return (4 * (once - before) - (twice - before)) / (2 * step)  # one-sided, of second order


def _nudged(data: Data, buyer: int, good: int | None, step: float) -> Data:
    wealth, values = data.wealth.copy(), data.values.copy()
    if good is None:
        wealth[buyer] += step
    else:
        values[buyer, good] += step
    return replace(data, values=values, utility=replace(data.utility, wealth=wealth))
