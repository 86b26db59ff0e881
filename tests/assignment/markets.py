"""Markets from arrays, seeded random ones, and oracles that share no code with the package."""

import math
from copy import copy
from dataclasses import dataclass, field
from functools import cache
from itertools import product

import numpy as np
import pandas as pd

from rbsm_opt.assignment import AssignmentMarket
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import AssignmentData, Pairs

FORMS = ("linear", "log", "exponential", "own-alpha", "power", "crra", "own-power", "function")
BOUNDED = ("linear", "exponential", "own-alpha", "power", "own-power", "function")  # g(0) is finite
JUST_ABOVE = 1e-6


def market_of(values, utility=None, *, reserve=0.0, units=1, **buyers):
    """Buyers b0, b1, ... are the rows and goods g0, g1, ... the columns. NaN bars a pair."""
    values = np.asarray(values, float)
    return AssignmentMarket(
        buyers=pd.DataFrame({"buyer": [f"b{i}" for i in range(len(values))], **buyers}),
        goods=pd.DataFrame(
            {"good": [f"g{i}" for i in range(values.shape[1])], "reserve": reserve, "units": units}
        ),
        values=values,
        utility=utility,
    )


@dataclass
class Case:
    """A market as plain numbers, with each buyer's g and its inverse written out."""

    values: np.ndarray
    wealth: np.ndarray
    outside: np.ndarray
    reserve: np.ndarray
    utility: object
    g: object
    inverse: object
    columns: dict = field(default_factory=dict)

    def market(self, count=1, units=1):
        """One that can only be solved. It skips the reading of tables, which takes as long as a search."""
        (m, n), function = self.values.shape, self.utility if callable(self.utility) else None
        given = {"form": "function"} if function else {"form": "linear", "scale": 1, "shift": 0}
        given |= {} if function else (self.utility or {}) | self.columns
        names = {"exponential": ["alpha"], "power": ["scale", "shift", "exponent"]}.get(given["form"], [])
        values = np.column_stack([self.values, self.outside])
        buyer, good = np.array(np.nonzero(~np.isnan(values)), np.int32)
        market = AssignmentMarket.__new__(AssignmentMarket)
        market._data = AssignmentData(
            pd.Index([f"b{i}" for i in range(m)], name="buyer"),
            pd.Index([f"g{i}" for i in range(n)], name="good"),
            np.full(m, count),
            np.full(n, units),
            np.append(self.reserve, 0.0),
            self.wealth.copy(),
            Pairs(buyer, good, values[buyer, good]),
            given["form"],
            {name: np.full(m, given[name], float) for name in names},
            function,
        )
        market._bids = Bids.of(market._data)
        return market

    def read(self, **more):
        """The same market, made from tables as a user would."""
        buyers = {"wealth": self.wealth, "outside": self.outside, **self.columns}
        return market_of(self.values, self.utility, reserve=self.reserve, **buyers, **more)

    def remembering(self):
        """A copy that works out each level and bid once, and so must not be changed."""
        twin = copy(self)
        twin.level, twin.bid = cache(self.level), cache(self.bid)
        return twin

    def level(self, buyer, good, price):
        wealth = self.wealth.item(buyer)
        if good is None:
            return self.outside.item(buyer) + self.g(buyer, wealth)
        if math.isnan(value := self.values.item(buyer, good)) or price > wealth + 1e-12:
            return -math.inf
        try:
            return value + self.g(buyer, max(float(wealth - price), 0.0))
        except (ValueError, ZeroDivisionError):
            return -math.inf

    def bid(self, buyer, good, level):
        if math.isnan(value := self.values.item(buyer, good)) or level == -math.inf:
            return -math.inf
        return self.wealth.item(buyer) - self.inverse(buyer, level - value)


def random_case(seed, form, most=3, least=1):
    """Assumption A2 holds. Two in three are full of ties; some bar pairs or have reserves above wealth."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(least, most + 1, 2)
    tied = seed % 3 > 0

    def draw(low, high, size):
        return rng.integers(low, high + 1, size).astype(float) if tied else rng.uniform(low, high, size)

    values, wealth, outside, reserve = (
        draw(-1, 5, (m, n)),
        8 + 2 * draw(0, 3, m),
        draw(-1, 1, m),
        draw(0, 2, n),
    )
    if seed % 3 == 2:  # identical buyers and goods
        rows, columns = rng.integers(0, m, m), rng.integers(0, n, n)
        values, wealth, outside = values[rows][:, columns], wealth[rows], outside[rows]
    reserve *= rng.choice([0, 1, 1, 6])
    values[rng.random((m, n)) < rng.choice([0, 0, 0.3])] = np.nan
    alpha, power = 0.05 * draw(1, 3, m), 0.2 + 0.2 * draw(1, 3, m)
    weight, utility, g, inverse, columns = {
        "linear": (1, None, lambda a, c: c, lambda a, u: u, {}),
        "log": (0.25, {"form": "log"}, lambda a, c: math.log(c), lambda a, u: math.exp(u), {}),
        "exponential": (0.05, {"form": "exponential", "alpha": 0.1}, *_exponential([0.1] * m), {}),
        "own-alpha": (0.05, {"form": "exponential"}, *_exponential(alpha), {"alpha": alpha}),
        "power": (
            0.5,
            {"form": "power", "scale": 2, "shift": 1, "exponent": 0.5},
            *_power(2, 1, [0.5] * m),
            {},
        ),
        "crra": (0.05, {"form": "power", "scale": -3, "exponent": -1}, *_power(-3, 0, [-1] * m), {}),
        "own-power": (0.25, {"form": "power"}, *_power(1, 0, power), {"exponent": power}),
        "function": (
            0.25,
            lambda c: math.asinh(c),
            lambda a, c: math.asinh(c),
            lambda a, u: math.sinh(u),
            {},
        ),
    }[form]
    return Case(weight * values, wealth, weight * outside, reserve, utility, g, inverse, columns)


def budget_case(seed, form, most=3, least=2):
    """Most buyers would spend all they have. Two in three are full of ties, equal budgets among them."""
    case, rng = random_case(seed, form, most, least), np.random.default_rng(seed + 1)
    m, n = case.values.shape
    case.wealth = rng.integers(1, 3 + m, m).astype(float) if seed % 3 else rng.uniform(1, 6, m)
    case.values = case.values * rng.choice([1, 2, 4]) * (2 if form in ("exponential", "own-alpha") else 1)
    case.reserve = np.minimum(case.reserve, rng.integers(0, 4, n))
    if form == "linear" and seed % 2:  # tenths, whose sums are not exact
        case.wealth, case.values, case.outside = case.wealth / 10, case.values / 10, case.outside / 10
        case.reserve = case.reserve / 10
    return case


def _exponential(alpha):
    return lambda a, c: -math.exp(-alpha[a] * c), lambda a, u: -math.log(-u) / alpha[a] if u < 0 else math.inf


def _broke(scale, shift):
    """The money at which power utility is zero or of the wrong sign: none is enough, or none is needed."""
    return -shift if scale > 0 else math.inf


def _power(scale, shift, exponent):
    def inverse(a, u):
        return (u / scale) ** (1 / exponent[a]) - shift if u / scale > 0 else _broke(scale, shift)

    return lambda a, c: scale * (c + shift) ** float(exponent[a]), inverse


def brute_force(case):
    """The lowest and highest of the equilibrium prices that any allocation and forest generate."""
    case, (m, n), found = case.remembering(), case.values.shape, []
    for held in allocations(m, n):
        sold = [good for good in held if good is not None]
        # A good's price is its reserve, another buyer's bid, or its holder's bid against something else.
        links = [
            [None]
            + [(a, held[a]) for a in range(m) if held[a] != good]
            + [(held.index(good), other) for other in [None, *range(n)] if other != good]
            for good in sold
        ]
        generated = {_generate(case, dict(zip(sold, choice, strict=True))) for choice in product(*links)}
        found += [prices for prices in generated - {None} if is_equilibrium(case, prices, held)]
    return np.min(found, axis=0), np.max(found, axis=0)


def allocations(buyers, goods):
    every = product([None, *range(goods)], repeat=buyers)
    return [held for held in every if all(held.count(good) < 2 for good in range(goods))]


def brute_force_with_budgets(case):
    """The lowest and highest equilibrium prices, or None. A minimum that is only a limit is JUST_ABOVE it.

    It tries every allocation with every choice of who is priced out of each good.
    """
    case, (m, n), wealth = case.remembering(), case.values.shape, case.wealth.tolist()
    floors = [[r, *{w + JUST_ABOVE for w in wealth if w >= r}] for r in case.reserve.tolist()]
    found = []
    for held in allocations(m, n):
        owners = {good: buyer for buyer, good in enumerate(held) if good is not None}
        choices = [
            [p for p in floors[k] if case.level(owners[k], k, p) > -math.inf]
            if k in owners
            else floors[k][:1]
            for k in range(n)
        ]
        for floor in product(*choices):
            rivals = [(a, k) for a in range(m) for k in range(n) if k != held[a] and floor[k] <= wealth[a]]
            low, high = list(floor), [wealth[owners[k]] if k in owners else floor[k] for k in range(n)]
            for _ in range(n):
                for a, k in rivals:
                    low[k] = max(low[k], case.bid(a, k, case.level(a, held[a], low[held[a] or 0])))
                for k, a in owners.items():
                    others = [None, *(j for b, j in rivals if b == a)]
                    best = max(case.level(a, j, 0 if j is None else min(high[j], wealth[a])) for j in others)
                    high[k] = max(min(high[k], case.bid(a, k, best)), floor[k])
            found += [prices for prices in (low, high) if is_equilibrium(case, prices, held)]
    return (np.min(found, axis=0), np.max(found, axis=0)) if found else None


def _generate(case, links):
    prices = {None: 0.0} | {
        good: r for good, r in enumerate(case.reserve.tolist()) if links.get(good) is None
    }
    for _ in links:
        for good, link in links.items():
            if good not in prices and link[1] in prices:
                prices[good] = case.bid(link[0], good, case.level(*link, prices[link[1]]))
                if not case.reserve[good] - 1e-9 <= prices[good] < math.inf:
                    return None
    goods = range(len(case.reserve))
    return tuple(prices[good] for good in goods) if len(prices) > len(goods) else None


def is_equilibrium(case, prices, held):
    goods = range(len(prices))
    if any(prices[good] > case.reserve[good] + 1e-9 for good in goods if good not in held):
        return False
    for buyer, own in enumerate(held):
        best = max(case.level(buyer, None, 0), *(case.level(buyer, good, prices[good]) for good in goods))
        if case.level(buyer, own, 0 if own is None else prices[own]) < best - 1e-10:
            return False
    return True
