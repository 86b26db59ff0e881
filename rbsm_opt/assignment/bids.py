"""What buyers would pay: the market as the solvers see it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from rbsm_opt.assignment.custom import Custom
from rbsm_opt.assignment.data import Array, AssignmentData, Indices
from rbsm_opt.assignment.utility import Exponential, Linear, Log, Power, Utility
from rbsm_opt.errors import InputError

FORMS: dict[str, Callable[..., Utility]] = {
    "linear": Linear,
    "log": Log,
    "exponential": Exponential,
    "power": Power,
}
CHUNK = 2**13  # bids at once, so that the working arrays stay in the cache
SAMPLE = 500  # pairs from which the size of prices is judged


@dataclass(frozen=True, eq=False)
class Bids:
    """A buyer's position is never held as a utility but as a pair and its good's price.

    So all comparisons are in money, and equal values give exactly equal prices however flat the utility is.
    """

    market: AssignmentData
    utility: Utility

    @classmethod
    def of(cls, market: AssignmentData) -> Bids:
        if market.function:
            labels = list(market.buyers), [*market.goods, None]
            utility: Utility = Custom(market.wealth, market.function, *labels, market.labelled)
            assert isinstance(utility, Custom)
            utility.check(market.pairs)
        else:
            utility = FORMS[market.form](market.wealth, **market.parameters)
        bids = cls(market, utility)
        if not bids.willingness.max() < np.inf:
            raise InputError(
                "What buyers would pay is more than a number can hold. Use larger units of money."
            )
        return bids

    def bid(self, held: Any, price: Any, pair: Any) -> Array:
        """The price at which a buyer is indifferent between `pair` and `held` at `price` (4.1)."""
        if np.size(pair) > CHUNK:
            held, price, pair = np.broadcast_arrays(held, price, pair)
            parts = (slice(start, start + CHUNK) for start in range(0, len(pair), CHUNK))
            return np.concatenate([self.bid(held[part], price[part], pair[part]) for part in parts])
        pairs = self.market.pairs
        gain = pairs.value[pair] - pairs.value[held]
        own, other = (pairs.good[held], pairs.good[pair]) if self.market.labelled else (0, 0)
        with np.errstate(all="ignore"):
            return self.utility.bid(pairs.buyer[pair], own, price, other, gain)

    @cached_property
    def one_bid(self) -> Callable[[int, float, int], float]:
        """`bid` for plain numbers. It is the inner loop of bracketing, so everything is looked up once."""
        pairs, indifference = self.market.pairs, self.utility.one_bid
        buyer, good = pairs.buyer.data, pairs.good.data
        value = cast("Sequence[float]", pairs.value.data)
        return lambda held, price, pair: indifference(
            buyer[pair], good[held], price, good[pair], value[pair] - value[held]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"market": self.market, "utility": self.utility}

    @cached_property
    def willingness(self) -> Array:
        """By pair, the most that the buyer would pay rather than buy nothing, budget aside."""
        pairs = self.market.pairs
        return self.bid(pairs.outside[pairs.buyer], 0.0, np.arange(len(pairs)))

    @cached_property
    def overspending(self) -> Indices:
        """The pairs for which Assumption A2 fails: the buyer would pay the reserve, and more than it has."""
        market = self.market
        beyond = np.flatnonzero(self.willingness > market.wealth[market.pairs.buyer] * (1 + 1e-14))
        return beyond[self.willingness[beyond] >= market.reserves[market.pairs.good[beyond]]]

    @cached_property
    def budgets(self) -> Array:
        """By buyer, wealth where it can bind and otherwise infinity."""
        budgets, bound = np.full(len(self.market.buyers), np.inf), self.market.pairs.buyer[self.overspending]
        budgets[bound] = self.market.wealth[bound]
        return budgets

    @cached_property
    def scale(self) -> float:
        """A usual difference in money between two choices of one buyer, which no single buyer can sway."""
        pairs, reserves = self.market.pairs, self.market.reserves
        held = np.flatnonzero(pairs.good != self.market.null)
        held = held[:: len(held) // SAMPLE + 1]
        price = reserves[pairs.good[held]]
        gaps = np.fmin(
            *(np.abs(self.bid(a, price, b) - price) for a, b in ((held, held + 1), (held + 1, held)))
        )
        gaps = np.sort(gaps[(gaps > 0) & (gaps < np.inf)])
        return max(gaps[(len(gaps) - 1) // 2] if len(gaps) else 1.0, self.utility.magnitude)

    def tolerance(self, prices: Any, relative: float) -> Any:
        """What counts as rounding: a share of a price, and a thousandth of that share of the scale."""
        return relative * (abs(prices) + 1e-3 * self.scale)
