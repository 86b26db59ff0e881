"""The utility of money, g in value + g(wealth - price), and the indifference (4.1) that it implies.

Each form is continued below zero money, so that the search always has a path to follow. Whether buyers
can afford the prices at its end is for the certificate to say.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Utility(ABC):
    """Parameters are arrays by buyer. The arguments of a method are arrays that broadcast together."""

    wealth: Array

    @abstractmethod
    def of(self, buyer: Any, good: Any, price: Any) -> Array:
        """g(wealth - price), up to a constant for each buyer."""

    @abstractmethod
    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        """The price at which `good`, worth `gain` more, is as good as `held` at `price`; -inf if none is."""

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        """`bid` for plain numbers. Chains are priced link by link, where NumPy is ten times slower."""
        return float(self.bid(buyer, held, price, good, gain))

    @property
    def labelled(self) -> bool:
        """Whether g depends on the good."""
        return False

    @property
    def magnitude(self) -> float:
        """The largest sum of money, other than prices, whose rounding enters a bid."""
        return 0.0


class Linear(Utility):
    """c."""

    def of(self, buyer: Any, good: Any, price: Any) -> Array:
        return np.negative(price)

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        return price + gain

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        return price + gain


class Log(Utility):
    """ln c, under which bids are affine in prices (6.4)."""

    def of(self, buyer: Any, good: Any, price: Any) -> Array:
        return np.log1p(np.maximum(-price / self.wealth[buyer], -1.0))

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        return price - (self.wealth[buyer] - price) * np.expm1(np.minimum(-gain, 700.0))

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        return price - (self.wealth.item(buyer) - price) * math.expm1(min(-gain, 700.0))


@dataclass(frozen=True, eq=False)
class Exponential(Utility):
    """-exp(-alpha c) (6.1). Bids are taken in logarithms, since exp(alpha wealth) may overflow."""

    alpha: Array

    def of(self, buyer: Any, good: Any, price: Any) -> Array:
        return -np.exp(self.alpha[buyer] * (price - self.wealth[buyer]))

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

    def of(self, buyer: Any, good: Any, price: Any) -> Array:
        money, exponent = self.wealth[buyer] + self.shift[buyer] - price, self.exponent[buyer]
        return self.scale[buyer] * _power(money, exponent)

    def bid(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        means, exponent = self.wealth[buyer] + self.shift[buyer], self.exponent[buyer]
        left = _power(_power(means - price, exponent) - gain / self.scale[buyer], 1 / exponent)
        return np.where(gain == 0, price, means - left)

    def one_bid(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        means, exponent = self.wealth.item(buyer) + self.shift.item(buyer), self.exponent.item(buyer)
        try:
            level = math.pow(means - price, exponent) - gain / self.scale.item(buyer)
            if gain and means > price and level > 0:
                return means - math.pow(level, 1 / exponent)
        except (ValueError, OverflowError):
            pass
        return super().one_bid(buyer, held, price, good, gain)

    @property
    def magnitude(self) -> float:
        return float(((self.wealth + self.shift) / np.minimum(np.abs(self.exponent), 1.0)).max())


def _power(base: Any, exponent: Any) -> Array:
    """Monotone on the whole line: odd for a positive exponent, and infinite below zero for a negative one."""
    return np.where((base < 0) & (exponent < 0), np.inf, np.copysign(np.abs(base) ** exponent, base))
