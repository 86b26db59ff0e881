"""Markets from arrays, seeded random ones, and oracles that share no code with the package."""

import math
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from rbsm_opt.assignment import AssignmentMarket

FORMS = ("linear", "log", "exponential", "own-alpha", "power", "crra", "own-power", "function")


def market_of(values, utility=None, *, reserve=0.0, units=1, **buyers):
    """Buyers b0, b1, ... are the rows and goods g0, g1, ... the columns. NaN bars a pair."""
    values = np.asarray(values, float)
    names = [
        np.array([f"{letter}{i}" for i in range(size)])
        for letter, size in zip("bg", values.shape, strict=True)
    ]
    rows, columns = np.nonzero(~np.isnan(values))
    return AssignmentMarket(
        buyers=pd.DataFrame({"buyer": names[0], **buyers}),
        goods=pd.DataFrame({"good": names[1], "reserve": reserve, "units": units}),
        values=pd.DataFrame(
            {"buyer": names[0][rows], "good": names[1][columns], "value": values[rows, columns]}
        ),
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

    def market(self, **more):
        buyers = {"wealth": self.wealth, "outside": self.outside, **self.columns}
        return market_of(self.values, self.utility, reserve=self.reserve, **buyers, **more)

    def level(self, buyer, good, price):
        if good is None:
            return self.outside[buyer] + self.g(buyer, self.wealth[buyer])
        if np.isnan(self.values[buyer, good]) or price >= self.wealth[buyer]:
            return -math.inf
        return self.values[buyer, good] + self.g(buyer, self.wealth[buyer] - price)

    def bid(self, buyer, good, level):
        if np.isnan(self.values[buyer, good]) or level == -math.inf:
            return -math.inf
        return self.wealth[buyer] - self.inverse(buyer, level - self.values[buyer, good])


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


def _exponential(alpha):
    return lambda a, c: -math.exp(-alpha[a] * c), lambda a, u: -math.log(-u) / alpha[a] if u < 0 else math.inf


def _power(scale, shift, exponent):
    def inverse(a, u):
        return (u / scale) ** (1 / exponent[a]) - shift if u / scale > 0 else -math.copysign(math.inf, scale)

    return lambda a, c: scale * (c + shift) ** exponent[a], inverse


def brute_force(case):
    """The lowest and highest of the equilibrium prices that any allocation and forest generate."""
    m, n = case.values.shape
    found = []
    for held in product([None, *range(n)], repeat=m):
        sold = [good for good in held if good is not None]
        if len(set(sold)) < len(sold):
            continue
        # A good's price is its reserve, another buyer's bid, or its holder's bid against something else.
        links = [
            [None]
            + [(a, held[a]) for a in range(m) if held[a] != good]
            + [(held.index(good), other) for other in [None, *range(n)] if other != good]
            for good in sold
        ]
        for choice in product(*links):
            prices = _generate(case, dict(zip(sold, choice, strict=True)))
            if prices is not None and is_equilibrium(case, prices, held):
                found.append(prices)
    return np.min(found, axis=0), np.max(found, axis=0)


def _generate(case, links):
    prices = {None: 0.0} | {good: r for good, r in enumerate(case.reserve) if links.get(good) is None}
    for _ in links:
        for good, link in links.items():
            if good not in prices and link[1] in prices:
                prices[good] = case.bid(link[0], good, case.level(*link, prices[link[1]]))
                if not case.reserve[good] - 1e-9 <= prices[good] < math.inf:
                    return None
    return [prices[good] for good in range(len(case.reserve))] if len(prices) > len(case.reserve) else None


def is_equilibrium(case, prices, held):
    goods = range(len(prices))
    if any(prices[good] > case.reserve[good] + 1e-9 for good in goods if good not in held):
        return False
    for buyer, own in enumerate(held):
        best = max(case.level(buyer, None, 0), *(case.level(buyer, good, prices[good]) for good in goods))
        if case.level(buyer, own, 0 if own is None else prices[own]) < best - 1e-10:
            return False
    return True
