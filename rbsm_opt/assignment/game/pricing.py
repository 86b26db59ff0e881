"""The prices that a forest generates, q(F, mu) of section 4, and the bounds on the way to them."""

from __future__ import annotations

from bisect import bisect
from collections import Counter
from collections.abc import Iterable

import numpy as np

from rbsm_opt.assignment.answer import ExtremePrices, Holdings, PriceBound
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.game.forest import Forest

CANCELLED = 1e-13  # a difference as small as this share of its terms is rounding
AT_WEALTH = 2.0**-40  # a price within this share of a budget is that budget


class Pricing:
    """Each price follows from its parent's by one indifference (4.1), whatever rounding the scan met.

    A price that rests on a budget in the search for the minimum is only a limit, and so are its successors.
    """

    def __init__(self, bids: Bids, forest: Forest) -> None:
        self.bids, self.forest, self.market = bids, forest, bids.market
        self._reserves: list[float] = self.market.reserves.tolist()
        self._budgets: list[float] = np.unique(bids.budgets).tolist()
        self.limits, self.attained = self._reserves.copy(), self._reserves.copy()
        self.strict = [False] * len(self.limits)
        self.floors: dict[int, tuple[float, float, bool]] = {}  # goods that a budget left above the reserve
        self.offers: dict[int, int] = {}  # in the dual, the pair whose price fell to each buyer's wealth
        self.stale: set[int] = set()  # the goods that may have moved since they were last priced

    def bound(self, waiting: set[int]) -> PriceBound:
        """The prices that have moved, with the holdings that show why."""
        return self._bound(sorted(self.stale), waiting)

    def bound_at_budget(self, pair: int, waiting: set[int], strict: bool) -> PriceBound:
        """The same in mid-stage, where the root's tree is priced from a pair at the buyer's wealth."""
        forest, pairs = self.forest, self.market.pairs
        good, moved = pairs.good.item(pair), sorted(self.stale)
        wealth = self.market.wealth.item(pairs.buyer.item(pair))
        self._set(good, wealth, wealth, strict)
        path = forest.path(good)
        for below, buyer in zip(path[::2], path[1::2], strict=False):
            parent = forest.parent[buyer]
            if parent != forest.ground:
                self._follow(parent, forest.pair[buyer], below, forest.pair[below])
            else:
                for sibling in set(forest.children[buyer]) - {below}:
                    self._follow(sibling, forest.pair[sibling], below, forest.pair[below])
        return self._bound(moved, waiting)

    def answer(self, proof: Iterable[PriceBound] = ()) -> ExtremePrices:
        forest, first = self.forest, self.forest.first_buyer
        self.stale.update(range(forest.ground))
        self._generate()
        rows = [
            (node - first, forest.parent[node], forest.flow[node]) for node in range(first, len(forest.flow))
        ]
        rows += [
            (setter - first, good, forest.flow[good])
            for good, setter in enumerate(forest.parent[: forest.ground])
            if setter != forest.ground
        ]
        limits, strict = np.array(self.limits), np.array(self.strict)
        attained = np.where(strict, np.maximum(self.attained, limits), limits)
        return ExtremePrices(limits, Holdings.of(rows), strict, attained, tuple(proof))

    def _bound(self, goods: list[int], waiting: set[int]) -> PriceBound:
        self._generate()
        forest, rows = self.forest, Counter[tuple[int, int]]()
        edges = {node for good in goods for node in (good, *forest.children[good])}
        edges |= {forest.parent[good] for good in goods}
        for node in edges - {forest.ground}:
            above = forest.parent[node]
            if node < forest.ground:
                rows[above, node] += forest.flow[node] * (above != forest.ground)
            elif above == forest.ground and node in waiting:  # they ask for more than there is
                rows[node, next(iter(forest.children[node]))] += forest.flow[node]
            else:
                rows[node, above] += forest.flow[node]
        holdings = Holdings.of((node - forest.first_buyer, good, n) for (node, good), n in rows.items())
        limits, strict = ([column[good] for good in goods] for column in (self.limits, self.strict))
        return PriceBound(np.array(goods, np.int64), np.array(limits), np.array(strict, bool), holdings)

    def _generate(self) -> None:
        """Price every stale good, from the nearest predecessor that is not."""
        forest, parent, ground = self.forest, self.forest.parent, self.forest.ground
        for good in list(self.stale):
            path = []
            while good in self.stale:
                path.append(good)
                good = parent[parent[good]]
            for good in reversed(path):
                setter = parent[good]
                if setter == ground:
                    self._set(good, *self.floors.get(good, (self._reserves[good], 0.0, False)))
                elif parent[setter] == ground and setter in self.offers:
                    wealth = self.market.wealth.item(setter - forest.first_buyer)
                    self._set(
                        good, self._bid(self.offers[setter], wealth, good, forest.pair[good]), 0.0, False
                    )
                else:
                    self._follow(good, forest.pair[good], parent[setter], forest.pair[setter])

    def _follow(self, good: int, pair: int, against: int, held: int) -> None:
        strict = self.strict[against]
        attained = self.bids.one_bid(held, self.attained[against], pair) if strict else 0.0
        self._set(good, self._bid(held, self.limits[against], good, pair), attained, strict)

    def _set(self, good: int, limit: float, attained: float, strict: bool) -> None:
        self.limits[good], self.attained[good], self.strict[good] = limit, attained, strict
        self.stale.discard(good)

    def _bid(self, held: int, price: float, good: int, pair: int) -> float:
        """A bid, without the rounding that would put it beside a budget, the reserve or 0 and not on it."""
        bid, reserve = self.bids.one_bid(held, price, pair), self._reserves[good]
        noise = CANCELLED * (abs(price) + self.bids.utility.magnitude)
        place = bisect(self._budgets, bid)
        for budget in self._budgets[max(place - 1, 0) : place + 1]:
            if abs(bid - budget) <= AT_WEALTH * abs(bid):
                return max(budget, reserve)
        return reserve if bid <= reserve + noise else 0.0 if abs(bid) <= noise else bid
