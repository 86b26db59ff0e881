"""An assignment market as arrays, and what its buyers prefer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.assignment.custom import Custom
from rbsm_opt.assignment.inputs import Array, Indices, Inputs
from rbsm_opt.assignment.inputs import Extreme as Extreme
from rbsm_opt.assignment.utility import Exponential, Linear, Log, Power, Utility
from rbsm_opt.errors import InputError


@dataclass(frozen=True, eq=False)
class Data:
    """Goods are numbered from 0. One more, `null`, is buying nothing, and its price is always 0.

    A buyer's standing is never held as a utility but as a good and its price. So all comparisons are in
    money, and equal values give exactly equal prices however flat the utility is.
    """

    buyers: pd.Index
    goods: pd.Index
    counts: Indices
    units: Indices
    reserves: Array  # by good, null included
    values: Array  # [buyer, good], null included; -inf where the pair cannot trade
    utility: Utility

    @classmethod
    def of(cls, market: Inputs) -> Data:
        values = np.full((len(market.buyers), market.null + 1), -np.inf)
        values[market.pairs.buyer, market.pairs.good] = market.pairs.value
        utility: Utility
        if market.function:
            utility = Custom(
                market.wealth, market.function, list(market.buyers), [*market.goods, None], market.labelled
            )
            utility.check(values > -np.inf)
        else:
            forms: dict[str, Any] = {"linear": Linear, "log": Log, "exponential": Exponential, "power": Power}
            utility = forms[market.form](market.wealth, **market.parameters)
        data = cls(market.buyers, market.goods, market.counts, market.units, market.reserves, values, utility)
        if (hopeless := data.overspenders & ~data.affordable(market.reserves)).any():
            data = data.without(hopeless)
        if not data.scale < np.inf:
            raise InputError(
                "What buyers would pay is more than a number can hold. Use larger units of money."
            )
        return data

    @property
    def null(self) -> int:
        return len(self.goods)

    @property
    def wealth(self) -> Array:
        return self.utility.wealth

    def bid(self, buyer: Any, held: Any, price: Any, good: Any) -> Array:
        """The price of `good` at which a buyer is indifferent to `held` at `price` (4.1)."""
        gain = self.values[buyer, good] - self.values[buyer, held]
        with np.errstate(all="ignore"):
            return np.where(gain == -np.inf, -np.inf, self.utility.bid(buyer, held, price, good, gain))

    def one_bid(self, buyer: int, held: int, price: float, good: int) -> float:
        """`bid` for one pair that can trade."""
        gain = self.values.item(buyer, good) - self.values.item(buyer, held)
        return self.utility.one_bid(buyer, held, price, good, gain)

    def bids(self, buyers: Indices, held: Indices, prices: Array) -> Array:
        """Each of these buyers' bids for every good, [buyer, good]."""
        return self.bid(buyers[:, None], held[:, None], prices[held, None], np.arange(self.null + 1))

    def envy(self, buyer: Any, held: Any, good: Any, prices: Array, tolerance: Array) -> Array:
        """By how many tolerances a buyer prefers `good` to `held`; negative if `held` is better.

        It is the smaller of the changes in the two prices that would make the buyer indifferent, since
        near the end of a buyer's wealth one price can be far more sensitive than the other.
        """
        with np.errstate(all="ignore"):
            rise = (self.bid(buyer, held, prices[held], good) - prices[good]) / tolerance[good]
            fall = (prices[held] - self.bid(buyer, good, prices[good], held)) / tolerance[held]
            by_fall = (np.abs(fall) < np.abs(rise)) & (self.values[buyer, good] > -np.inf)
        return np.where(by_fall, fall, rise)

    def favourites(self, buyers: Indices, prices: Array) -> Indices:
        """Each buyer's best good, budget aside. Of those that rounding cannot tell apart, the cheapest."""
        with np.errstate(all="ignore"):
            money = self.utility.of(buyers[:, None], np.arange(self.null + 1), prices)
        levels = self.values[buyers] + money
        return np.where(levels == levels.max(axis=1, keepdims=True), prices, np.inf).argmin(axis=1)

    @cached_property
    def willingness(self) -> Array:
        """The most that each buyer would pay for each good rather than buy nothing."""
        everyone = np.arange(len(self.buyers))
        return self.bids(everyone, np.full_like(everyone, self.null), self.reserves)

    @cached_property
    def scale(self) -> float:
        """The largest sum of money in the market's arithmetic."""
        return max(float(self.willingness.max()), -float(self.reserves.min()), self.utility.magnitude) or 1.0

    def tolerance(self, prices: Array, relative: float) -> Array:
        """How far each price may be out: a share of itself, and a thousandth of that share of the scale."""
        return relative * (np.abs(prices) + 1e-3 * self.scale)

    def affordable(self, prices: Array) -> np.ndarray:
        """[buyer, good]. Rounding may put a price a few last digits above the wealth that set it."""
        return prices <= self.wealth[:, None] * (1 + 1e-14)

    @property
    def overspenders(self) -> np.ndarray:
        """[buyer, good] for which Assumption A2 fails: the buyer would pay more than all their wealth."""
        return ~self.affordable(self.willingness)

    def without(self, pairs: np.ndarray) -> Data:
        """The market in which these pairs cannot trade."""
        return replace(self, values=np.where(pairs, -np.inf, self.values))
