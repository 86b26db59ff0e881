"""Local comparative statics: how a small change works its way along the chains."""

from dataclasses import replace

import numpy as np

from rbsm_opt.assignment.answer import ExtremePrices
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.certificate import certify
from rbsm_opt.assignment.chains import Chains, chains_of
from rbsm_opt.assignment.data import Array, AssignmentData, Extreme
from rbsm_opt.assignment.solving import ExtremeSolver
from rbsm_opt.errors import InfeasibleError, InputError

NUDGE = 1e-6  # of the wealth, or of the buyer's values


def effects(
    bids: Bids, extreme: Extreme, found: ExtremePrices, chains: Chains, buyer: int, good: int | None
) -> Array:
    """The derivative of each price as the buyer's value of a good rises; with no good, the buyer's wealth.

    Ties allow several forests, of which only some survive the change. Then the search finds one that does.
    """
    market, pairs = bids.market, bids.market.pairs
    if good is None:
        size = market.wealth[buyer] if 0 < market.wealth[buyer] < np.inf else 1.0
    else:
        values = pairs.value[pairs.starts[buyer] : pairs.starts[buyer + 1]]
        own = values[pairs.good[pairs.starts[buyer] : pairs.starts[buyer + 1]] == good]
        gaps = np.sort(np.abs(values - own.sum()))
        gaps = gaps[gaps > 0]
        size = max(gaps[(len(gaps) - 1) // 2] if len(gaps) else 1.0, 1e-3 * abs(own.sum()))
    step = 2.0 ** np.floor(np.log2(NUDGE * size))
    near, far = (Bids.of(_nudged(market, buyer, good, times * step)) for times in (1, 2))
    prices = chains.prices(near)
    moved = replace(found, prices=prices, attained=prices + (found.attained - found.prices), proof=())
    jump = InputError(
        f"The {extreme}imum prices have no such derivative: a budget makes them jump, or leaves no "
        f"equilibrium, at the smallest change for buyer '{market.buyers[buyer]}'. Solve the changed market."
    )
    if max(certify(near.market, moved, extreme).residuals.values()) > 1e-12:
        try:
            chains = chains_of(near, ExtremeSolver(near.market, near).solve(extreme).found, extreme)
        except InfeasibleError as error:
            raise jump from error
    before, once, twice = (chains.prices(each) for each in (bids, near, far))
    if len(bids.overspending) and (np.abs(before - found.prices) > bids.tolerance(before, 100 * NUDGE)).any():
        raise jump
    return (4 * (once - before) - (twice - before)) / (2 * step)  # one-sided, of second order


def _nudged(market: AssignmentData, buyer: int, good: int | None, step: float) -> AssignmentData:
    wealth, values = market.wealth.copy(), market.pairs.value.copy()
    if good is None:
        wealth[buyer] += step
    elif (pair := market.pairs.find(buyer, good)) >= 0:
        values[pair] += step
    return replace(market, wealth=wealth, pairs=replace(market.pairs, value=values))
