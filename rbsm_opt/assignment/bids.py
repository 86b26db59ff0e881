"""What buyers would pay: the market as the solvers see it.

A buyer who holds a good at `price` is indifferent to another, which is worth `gain` more, at the bid b with

    gain + g(wealth - b) = g(wealth - price)        (Caplin and Leahy, equation 4.1)

There is a class for each form of g, the utility of money. Each form is continued below zero money, so that
the search always has a path to follow. Budgets are enforced by the search itself.

A buyer's position is never held as a utility, but as a pair and its good's price. So all comparisons are
in money, and equal values give exactly equal prices however flat the utility is.

Whatever the form, a buyer of infinite wealth has linear utility. `pools` adds such buyers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.assignment.data import Array, AssignmentData, Indices, Mask
from rbsm_opt.errors import InputError

SAMPLE = 500  # pairs from which the size of prices is judged
FARTHEST = 1e12  # times wealth: a good that needs a larger gift to be chosen is never chosen


class Bids:
    """Under linear utility, g(c) = c. The other forms replace the three methods that follow `of`."""

    def __init__(self, market: AssignmentData) -> None:
        self.market = market
        # The largest sum of money, other than prices, whose rounding enters a bid. A user's function sees
        # only wealth - price.
        self.magnitude = 10 * usual_gap(market.wealth) if market.function else 0.0
        self._is_mixed = market.form != "linear" and bool(np.isinf(market.wealth).any())

    @staticmethod
    def of(market: AssignmentData) -> Bids:
        forms = {"linear": Bids, "log": Log, "exponential": Exponential, "power": Power, "function": Custom}
        bids = forms[market.form](market)
        if not bids.willingness.max() < np.inf:
            raise InputError("Buyers would pay more than a number can hold. Use larger units of money.")
        return bids

    def indifference(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        """The bid b of the equation above, or -inf if none will do. The arguments broadcast together."""
        return price + gain

    def utility(self, buyer: Indices, good: Any, price: Array) -> Array:
        """g(wealth - price), but for a constant of the buyer's. It serves only to draw tangents."""
        return -price

    def one_indifference(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        """The same for plain numbers. Chains are priced link by link, where NumPy is ten times slower."""
        return price + gain

    def bid(self, held: Any, price: Any, pair: Any) -> Array:
        """The price at which a buyer is indifferent between `pair` and the pair `held` at `price`."""
        pairs = self.market.pairs
        buyer, gain = pairs.buyer[pair], pairs.value[pair] - pairs.value[held]
        own, other = (pairs.good[held], pairs.good[pair]) if self.market.labelled else (0, 0)
        with np.errstate(all="ignore"):
            bid = self.indifference(buyer, own, price, other, gain)
        return np.where(self.market.wealth[buyer] < np.inf, bid, price + gain) if self._is_mixed else bid

    @cached_property
    def one_bid(self) -> Callable[[int, float, int], float]:
        """`bid` for plain numbers. It is the inner loop of bracketing, so everything is looked up once."""
        pairs, wealth, indifference = self.market.pairs, self.market.wealth.tolist(), self.one_indifference
        buyer, good, value = pairs.buyer.data, pairs.good.data, pairs.value.data

        def bid(held: int, price: float, pair: int) -> float:
            who, gain = buyer[pair], value[pair] - value[held]
            if wealth[who] == math.inf:
                return price + gain
            return indifference(who, good[held], price, good[pair], gain)

        return bid

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.market,)  # without `one_bid`, which cannot be pickled

    @cached_property
    def traits(self) -> list[list[float]]:
        """By buyer, wealth and then the parameters of the form, as plain numbers."""
        return np.column_stack([self.market.wealth, *self.market.parameters.values()]).tolist()

    @cached_property
    def willingness(self) -> Array:
        """By pair, the most that the buyer would pay rather than buy nothing, budget aside."""
        pairs = self.market.pairs
        if self.market.form == "linear" and not pairs.value[pairs.outside].any():
            return pairs.value  # which saves a copy
        return pairs.each(lambda part: self.bid(pairs.outside[pairs.buyer[part]], 0.0, part))

    @cached_property
    def overspending(self) -> Mask:
        """By pair, whether Assumption A2 fails: the buyer would pay the reserve, and more than it has."""
        market, pairs, most = self.market, self.market.pairs, self.willingness
        beyond = pairs.each(lambda part: most[part] > market.wealth[pairs.buyer[part]] * (1 + 1e-14))
        return beyond & pairs.each(lambda part: most[part] >= market.reserves[pairs.good[part]])

    @cached_property
    def budgets(self) -> Array:
        """By buyer, wealth where it can bind and otherwise infinity."""
        binds = np.logical_or.reduceat(self.overspending, self.market.pairs.starts[:-1])
        return np.where(binds, self.market.wealth, np.inf)

    @cached_property
    def has_budgets(self) -> bool:
        return bool(self.overspending.any())

    @cached_property
    def keenest(self) -> tuple[Array, Array]:
        """By buyer and by good, the most that would and could be paid above a reserve."""
        market, pairs = self.market, self.market.pairs
        of_buyer, of_good = np.zeros(len(market.buyers)), np.full(market.null + 1, -np.inf)
        for part in pairs.blocks():
            buyer, good = pairs.buyer[part], pairs.good[part]
            surplus = np.minimum(self.willingness[part], market.wealth[buyer]) - market.reserves[good]
            np.maximum.at(of_buyer, buyer, surplus)
            np.maximum.at(of_good, good, surplus)
        return of_buyer, of_good[:-1]

    @cached_property
    def scale(self) -> float:
        """A usual difference in money between two choices of one buyer, which no single buyer can sway."""
        pairs = self.market.pairs
        held = np.arange(0, len(pairs), len(pairs) // SAMPLE + 1)
        held = held[pairs.good[held] != self.market.null]
        price = self.market.reserves[pairs.good[held]]
        forth, back = self.bid(held, price, held + 1), self.bid(held + 1, price, held)
        return max(usual_gap(np.fmin(np.abs(forth - price), np.abs(back - price))), self.magnitude)

    def tolerance(self, prices: Any, relative: float) -> Any:
        """What counts as rounding: a share of a price, and a thousandth of that share of the scale."""
        return relative * (abs(prices) + 1e-3 * self.scale)


def usual_gap(gaps: Array) -> float:
    """The lower median of those that are positive and finite, or 1 if none is."""
    gaps = np.sort(gaps[(gaps > 0) & (gaps < np.inf)])
    return gaps[(len(gaps) - 1) // 2] if len(gaps) else 1.0


class Log(Bids):
    """g(c) = ln c, under which bids are affine in prices (6.4)."""

    def indifference(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        return price - (self.market.wealth[buyer] - price) * np.expm1(np.minimum(-gain, 700.0))

    def one_indifference(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        return price - (self.market.wealth.item(buyer) - price) * math.expm1(min(-gain, 700.0))

    def utility(self, buyer: Indices, good: Any, price: Array) -> Array:
        return np.log1p(-price / self.market.wealth[buyer])


class Exponential(Bids):
    """g(c) = -exp(-alpha c) (6.1). Bids are taken in logarithms, since exp(alpha wealth) may overflow."""

    def indifference(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        alpha = self.market.parameters["alpha"][buyer]
        size = np.log(np.abs(gain)) + alpha * (self.market.wealth[buyer] - price)
        change = np.where(gain > 0, np.logaddexp(0.0, size), np.log1p(-np.exp(np.minimum(size, 0.0))))
        return np.fmax(price + change / alpha, -np.inf)  # NaN becomes -inf

    def one_indifference(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        wealth, alpha = self.traits[buyer]
        size = alpha * (wealth - price)
        if size < 500 and (change := gain * math.exp(size)) > -1:
            return price + math.log1p(change) / alpha
        with np.errstate(all="ignore"):
            return float(self.indifference(buyer, held, price, good, gain))

    def utility(self, buyer: Indices, good: Any, price: Array) -> Array:
        return -np.exp(self.market.parameters["alpha"][buyer] * (price - self.market.wealth[buyer]))


class Power(Bids):
    """g(c) = scale (c + shift)^exponent, where scale and exponent have the same sign."""

    def indifference(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        scale, shift, exponent = (column[buyer] for column in self.market.parameters.values())
        means = self.market.wealth[buyer] + shift
        money = means - price
        change = -gain / (scale * money**exponent)
        bid = price - money * np.expm1(np.log1p(change) / exponent)  # exact however small beside wealth
        if (usual := (money > 0) & (change > -1)).all():
            return bid
        left = _power(_power(money, exponent) - gain / scale, 1 / exponent)
        return np.where(usual, bid, np.where(gain == 0, price, means - left))

    def one_indifference(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        wealth, scale, shift, exponent = self.traits[buyer]
        money = wealth + shift - price
        try:
            if money > 0 and (change := -gain / (scale * money**exponent)) > -1:
                return price - money * math.expm1(math.log1p(change) / exponent)
        except (OverflowError, ZeroDivisionError):
            pass
        with np.errstate(all="ignore"):
            return float(self.indifference(buyer, held, price, good, gain))

    def utility(self, buyer: Indices, good: Any, price: Array) -> Array:
        scale, shift, exponent = (column[buyer] for column in self.market.parameters.values())
        return scale * _power(self.market.wealth[buyer] + shift - price, exponent)


def _power(base: Any, exponent: Any) -> Array:
    """Monotone on the whole line: odd for a positive exponent, and infinite below zero for a negative one."""
    return np.where((base < 0) & (exponent < 0), np.inf, np.copysign(np.abs(base) ** exponent, base))


class Custom(Bids):
    """The user's own function, inverted by bracketing.

    It is never called with negative money: there the utility goes on in a straight line.
    """

    def indifference(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        return np.vectorize(self.one_indifference, [float])(buyer, held, price, good, gain)

    def one_indifference(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        call, wealth = self.market.call, self.market.wealth.item(buyer)
        if not math.isfinite(gain + price + wealth):
            return gain if math.isinf(gain) else price
        if gain == 0 and (held == good or not self.market.labelled):
            return price
        level = call(buyer, held, max(wealth - price, 0.0))
        if price > wealth:
            level -= (price - wealth) * (call(buyer, held, wealth) - level) / wealth
        if level == -math.inf:
            return price
        return wealth - self._money_for(buyer, good, level - gain)

    def utility(self, buyer: Indices, good: Any, price: Array) -> Array:
        return np.vectorize(self.market.call, [float])(buyer, good, self.market.wealth[buyer] - price)

    def _money_for(self, buyer: int, good: int, level: float) -> float:
        call, wealth = self.market.call, self.market.wealth.item(buyer)
        if (broke := call(buyer, good, 0.0)) >= level:
            return wealth * (level - broke) / (call(buyer, good, wealth) - broke)
        low, high = 0.0, wealth
        while call(buyer, good, high) < level:
            if high > FARTHEST * wealth:
                return math.inf
            low, high = high, 4 * high

        def excess(money: float) -> float:
            return max(call(buyer, good, money) - level, -1e100)  # finite, for brentq

        return float(brentq(excess, low, high, xtol=1e-16 * wealth, rtol=1e-15, maxiter=500))
