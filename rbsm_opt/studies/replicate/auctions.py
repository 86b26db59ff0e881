"""Random assignment markets, with a test of equilibrium that shares nothing with GAME."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.assignment import AssignmentMarket, AssignmentResult, Structure
from rbsm_opt.assignment.utility import Array
from rbsm_opt.studies.replicate.claims import Study

ALPHA = 0.3
INDIFFERENT = 1e-9  # in utility, or in money for a price at its reserve
FORMS: dict[str, tuple[dict[str, Any], Any, float]] = {  # settings, g, and values small enough for A2
    "linear": ({"form": "linear"}, lambda money: money, 3.0),
    "exponential": ({"form": "exponential", "alpha": ALPHA}, lambda money: -np.exp(-ALPHA * money), 0.5),
    "log": ({"form": "log"}, np.log, 1.5),
}


@dataclass(frozen=True, eq=False)
class Auction:
    """Single buyers and goods, with outside values of 0."""

    form: str
    wealth: Array
    reserves: Array
    values: Array  # [buyer, good]

    @classmethod
    def random(cls, form: str, buyers: int, goods: int, seed: int) -> "Auction":
        draw = np.random.default_rng([seed, buyers, goods]).uniform
        return cls(form, draw(5, 10, buyers), draw(0, 0.3, goods), draw(0, FORMS[form][2], (buyers, goods)))

    @cached_property
    def market(self) -> AssignmentMarket:
        buyers, goods = (
            [f"{name}{n}" for n in range(size)] for name, size in zip("xy", self.values.shape, strict=True)
        )
        pairs = pd.MultiIndex.from_product([buyers, goods], names=["buyer", "good"]).to_frame(index=False)
        return AssignmentMarket(
            buyers=pd.DataFrame({"buyer": buyers, "wealth": self.wealth}),
            goods=pd.DataFrame({"good": goods, "reserve": self.reserves}),
            values=pairs.assign(value=self.values.ravel()),
            utility=FORMS[self.form][0],
        )

    def labelled(self, prices: Array) -> dict[str, float]:
        return {f"y{n}": price for n, price in enumerate(prices.tolist())}

    def demand(self, prices: Array) -> Array:
        """The demand graph, [buyer, good], with a last column for buying nothing."""
        money = self.wealth[:, None] - np.append(prices, 0.0)
        with np.errstate(all="ignore"):
            utility = np.where(
                money > 0, np.pad(self.values, ((0, 0), (0, 1))) + FORMS[self.form][1](money), -np.inf
            )
        return utility >= utility.max(axis=1, keepdims=True) - INDIFFERENT

    def clears(self, prices: Array) -> bool:
        """Section 2's definition, tried on every allocation that the buyers would accept."""
        dear = set(np.flatnonzero(prices > self.reserves + INDIFFERENT))
        choices = product(*map(np.flatnonzero, self.demand(prices)))
        sales = ([good for good in choice if good < len(prices)] for choice in choices)
        feasible = (prices >= self.reserves - INDIFFERENT).all()
        return bool(feasible) and any(len(set(sold)) == len(sold) and dear <= set(sold) for sold in sales)

    def contested(self, prices: Array) -> bool:
        """Condition 2 of Theorem 2: any k goods above their reserves are wanted by more than k buyers."""
        dear, demand = np.flatnonzero(prices > self.reserves + INDIFFERENT), self.demand(prices)
        sets = (list(goods) for size in range(len(dear)) for goods in combinations(dear, size + 1))
        return all(demand[:, goods].any(axis=1).sum() > len(goods) for goods in sets)


@dataclass(frozen=True, eq=False)
class Trial:
    """A small market's extremes, and prices drawn in and around them that do and do not clear it."""

    auction: Auction
    result: AssignmentResult
    low: Array
    high: Array
    clearing: list[Array]
    failing: list[Array]


class Auctions(Study):
    def solve(self, auction: Auction, formulation: str = "game", **options: Any) -> AssignmentResult:
        return self.record(auction.market.solve(formulation, **options))

    def lowest(self, auction: Auction, formulation: str = "game") -> Array:
        return np.asarray(self.solve(auction, formulation, prices="min").prices["min_price"])

    @cached_property
    def trials(self) -> list[Trial]:
        return [self._trial(auction) for auction in each_form(4, 3, markets=5)]

    def _trial(self, auction: Auction, kept: int = 5) -> Trial:
        result = self.solve(auction)
        low, high = result.prices.to_numpy().T
        shares = np.random.default_rng(0).uniform(-0.2, 1.2, (200, len(low)))
        draws = np.maximum(low + shares * (high - low), auction.reserves)
        clears = np.array([auction.clears(prices) for prices in draws])
        return Trial(auction, result, low, high, list(draws[clears][:kept]), list(draws[~clears][:kept]))

    @cached_property
    def enumerated(self) -> list[tuple[Auction, list[Structure]]]:
        """Markets of three buyers and three goods, with all their GA-structures."""
        return [(auction, list(auction.market.structures())) for auction in each_form(3, 3, markets=2)]

    @cached_property
    def traces(self) -> dict[str, pd.DataFrame]:
        """GAME's steps towards the minimum prices of ten markets with 15 buyers and 10 goods, by utility."""
        return {
            form: pd.concat(
                {
                    n: self.solve(Auction.random(form, 15, 10, n), prices="min", trace=True).trace
                    for n in range(10)
                },
                names=["market"],
            )
            for form in FORMS
        }


def each_form(buyers: int, goods: int, markets: int) -> Iterator[Auction]:
    return (Auction.random(form, buyers, goods, seed) for form in FORMS for seed in range(markets))
