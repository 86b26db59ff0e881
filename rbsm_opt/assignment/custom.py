"""A utility given as a Python function, inverted by bracketing."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.assignment.data import Array, Pairs
from rbsm_opt.assignment.utility import Utility
from rbsm_opt.errors import InputError

FARTHEST = 1e12  # times wealth: a good that needs a larger gift to be chosen is never chosen


@dataclass(frozen=True, eq=False)
class Custom(Utility):
    """`function(money)`, or `function(buyer, good, money)` by label with None for buying nothing.

    It is never called with negative money: there the utility goes on in a straight line.
    """

    function: Callable[..., float]
    buyers: list[str]
    goods: list[str | None]
    labelled: bool

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        return np.vectorize(self.one_bid, [float])(buyer, held, price, good, gain)

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        if not math.isfinite(gain + price):
            return gain if math.isinf(gain) else price
        if gain == 0 and (held == good or not self.labelled):
            return price
        wealth = self.wealth.item(buyer)
        level = self._at(buyer, held, wealth - price) - gain
        if level == -math.inf:
            return price
        return wealth - self._money_for(buyer, good, level)

    @property
    def magnitude(self) -> float:
        return 10 * float(np.median(self.wealth))

    def check(self, tradable: Pairs) -> None:
        """Refuse a function that is seen not to increase (Assumption A1)."""
        tried = slice(None) if self.labelled else tradable.outside
        for buyer, good in zip(tradable.buyer[tried], tradable.good[tried], strict=True):
            levels = [self._at(buyer, good, share * self.wealth[buyer]) for share in (0.01, 0.3, 0.7, 1.0)]
            if not (np.diff(levels) > 0).all():
                raise InputError(
                    f"utility: the function does not increase with money for buyer '{self.buyers[buyer]}'. "
                    "It must be continuous and strictly increasing."
                )

    def _money_for(self, buyer: int, good: int, level: float) -> float:
        wealth = self.wealth.item(buyer)
        if (broke := self._at(buyer, good, 0.0)) >= level:
            return (level - broke) / self._slope(buyer, good, broke)
        low, high = 0.0, wealth
        while self._at(buyer, good, high) < level:
            if high > FARTHEST * wealth:
                return math.inf
            low, high = high, 4 * high

        def excess(money: float) -> float:
            return max(self._at(buyer, good, money) - level, -1e100)

        return float(brentq(excess, low, high, xtol=1e-16 * wealth, rtol=1e-15, maxiter=500))

    def _slope(self, buyer: int, good: int, broke: float) -> float:
        wealth = self.wealth.item(buyer)
        return (self._at(buyer, good, wealth) - broke) / wealth

    def _at(self, buyer: int, good: int, money: float) -> float:
        if money < 0:
            broke = self._at(buyer, good, 0.0)
            return broke + money * self._slope(buyer, good, broke)
        labels = (self.buyers[buyer], self.goods[good]) if self.labelled else ()
        try:
            level = float(self.function(*labels, float(money)))
        except Exception as error:
            if money == 0 and isinstance(error, ValueError | ZeroDivisionError):  # as math.log(0)
                return -math.inf
            raise self._failure(buyer, money, f"raised {error!r}") from error
        if math.isnan(level):
            raise self._failure(buyer, money, "gave NaN")
        return level

    def _failure(self, buyer: int, money: float, cause: str) -> InputError:
        return InputError(
            f"utility: the function {cause} for buyer '{self.buyers[buyer]}' with money {money:g}. "
            "It must give a number for any money above 0."
        )
