"""The utility of money, g in value + g(wealth - price), and the indifference (4.1) that it implies.

Each form is continued below zero money, so that the search always has a path to follow. Budgets are
enforced by the search itself.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbsm_opt.assignment.data import Array


@dataclass(frozen=True, eq=False)
class Utility(ABC):
    """Parameters are arrays by buyer. The arguments of a method are arrays that broadcast together."""

    wealth: Array

    @abstractmethod
    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        """The price at which `good`, worth `gain` more, is as good as `held` at `price`; -inf if none is."""

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        """`bid` for plain numbers. Chains are priced link by link, where NumPy is ten times slower."""
        with np.errstate(all="ignore"):
            return float(self.bid(buyer, held, price, good, gain))

    def slope(self, buyer: Any, gain: Array) -> Array:
        """Where bids are affine, by how much one falls if the buyer is to keep a unit more of surplus."""
        return np.ones_like(gain)

    @property
    def magnitude(self) -> float:
        """The largest sum of money, other than prices, whose rounding enters a bid."""
        return 0.0


class Linear(Utility):
    """c."""

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        return price + gain

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        return price + gain


class Log(Utility):
    """ln c, under which bids are affine in prices (6.4)."""

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        return price - (self.wealth[buyer] - price) * np.expm1(np.minimum(-gain, 700.0))

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        return price - (self.wealth.item(buyer) - price) * math.expm1(min(-gain, 700.0))

    def slope(self, buyer: Any, gain: Array) -> Array:
        return np.exp(-gain)


@dataclass(frozen=True, eq=False)
class Exponential(Utility):
    """-exp(-alpha c) (6.1). Bids are taken in logarithms, since exp(alpha wealth) may overflow."""

    alpha: Array

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        alpha = self.alpha[buyer]
        size = np.log(np.abs(gain)) + alpha * (self.wealth[buyer] - price)
        change = np.where(gain > 0, np.logaddexp(0.0, size), np.log1p(-np.exp(np.minimum(size, 0.0))))
        return np.fmax(price + change / alpha, -np.inf)

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        alpha = self.alpha.item(buyer)
        size = alpha * (self.wealth.item(buyer) - price)
        if size < 500 and (change := gain * math.exp(size)) > -1:
            return price + math.log1p(change) / alpha
        return super().one_bid(buyer, held, price, good, gain)


@dataclass(frozen=True, eq=False)
class Power(Utility):
    """scale (c + shift)^exponent, where scale and exponent have the same sign."""

    scale: Array
    shift: Array
    exponent: Array

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        money, exponent = self.wealth[buyer] + self.shift[buyer] - price, self.exponent[buyer]
        change = -gain / (self.scale[buyer] * money**exponent)
        bid = price - money * np.expm1(np.log1p(change) / exponent)  # exact however small beside wealth
        if (usual := (money > 0) & (change > -1)).all():
            return bid
        left = _power(_power(money, exponent) - gain / self.scale[buyer], 1 / exponent)
        return np.where(usual, bid, np.where(gain == 0, price, self.wealth[buyer] + self.shift[buyer] - left))

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        means, scale, exponent = self._by_buyer[buyer]
        money = means - price
        try:
            if money > 0 and (change := -gain / (scale * money**exponent)) > -1:
                return price - money * math.expm1(math.log1p(change) / exponent)
        except (OverflowError, ZeroDivisionError):
            pass
        return super().one_bid(buyer, held, price, good, gain)

    @cached_property
    def _by_buyer(self) -> list[list[float]]:
        return np.column_stack([self.wealth + self.shift, self.scale, self.exponent]).tolist()


def _power(base: Any, exponent: Any) -> Array:
    """Monotone on the whole line: odd for a positive exponent, and infinite below zero for a negative one."""
    return np.where((base < 0) & (exponent < 0), np.inf, np.copysign(np.abs(base) ** exponent, base))
