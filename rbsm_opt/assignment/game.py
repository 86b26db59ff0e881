"""GAME, which uses Graphs and Allocations to track Minimum Equilibrium prices (Caplin and Leahy, 5.3).

Buyers enter one by one, and the prices of goods in excess demand rise. In the dual search (section 7.1)
sellers enter, and the prices of goods in excess supply fall. Either way every price on the path is a bound
on all equilibria. Each entry is a *stage*. In each *step* a scan moves prices until somebody becomes
indifferent, and the forest takes that in. There are two scans: `affine` where a formula gives the next
event, and `bracketed` for any utility.

A budget makes demand jump. A rising price that passes a buyer's wealth turns that buyer out, to enter again
(as in Chen, Deng and Ghosh 2010). A falling one that reaches it draws the buyer away from another good,
whose seller enters again. If any equilibrium exists, this ends at the lowest or the highest.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbsm_opt.assignment.affine import Lines, affine_scan
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.bracketed import BracketedScan
from rbsm_opt.assignment.data import ExtremePrices, PriceBound
from rbsm_opt.assignment.forest import BUDGET, Forest, Price, Pricing
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.extremes import Extreme
from rbsm_opt.progress import progress_bar

TRACE = ["equilibrium", "stage", "entrant", "step", "case", "buyer", "good", "switch", "moved"]


@dataclass
class Iterations:
    """Counts the steps of all the searches for one result, and keeps them if `trace` is a list."""

    limit: int | None = None
    trace: list[tuple[Any, ...]] | None = None  # with the columns of TRACE
    steps: int = 0

    def spend(self, steps: int = 1) -> None:
        self.steps += steps
        if self.limit is not None and self.steps > self.limit:
            message = f"The search had not ended after {self.limit:,} iterations. Raise max_iterations."
            raise ConvergenceError(message, iterations=self.limit)


class Game:
    """One search for the lowest prices without excess demand, or the highest without excess supply.

    They are an equilibrium if any exists. Buyers and goods are numbered as nodes of the forest. The search
    follows `lines` if there are any, and with `proof` keeps a bound for each time that a budget is reached.
    """

    def __init__(
        self, bids: Bids, extreme: Extreme, iterations: Iterations, lines: Lines | None, proof: bool
    ):
        self.bids, self.market, self.iterations = bids, bids.market, iterations
        self.extreme, self.dual = extreme, extreme == "max"
        self.forest = Forest(self.market, self.dual)
        self.pricing = Pricing(bids, self.forest)
        self.scan = affine_scan(bids, self.forest, lines) if lines else BracketedScan(bids, self.forest)
        self.queue = _order(bids, self.dual)[::-1]
        self.waiting = set(self.queue)  # the bidders whose outside option is still raised
        self.proof: list[PriceBound] | None = [] if proof else None
        self.stages = 0
        self._names = [*self.market.goods.tolist(), "", *self.market.buyers.tolist()]

    def run(self) -> ExtremePrices:
        with progress_bar(f"Finding {self.extreme}imum prices", len(self.queue), "stages") as bar:
            while self.queue:
                size, root = len(self.queue), self.queue.pop()
                if self._is_waiting(root):
                    self._stage(root)
                bar.update(max(size - len(self.queue), 0))
                if not self.queue:
                    self._turn_out_overspenders()
        return self.pricing.answer(self.proof or ())

    def _is_waiting(self, bidder: int) -> bool:
        return bidder in self.waiting and self.forest.parent[bidder] == self.forest.ground

    def _enqueue(self, bidder: int) -> None:
        self.waiting.add(bidder)
        self.queue.append(bidder)

    def _stage(self, root: int) -> None:
        """Lower one bidder's outside option until it is the true one or is no longer taken."""
        forest, scan, trace = self.forest, self.scan, self.iterations.trace
        self.stages += 1
        scan.begin(root)
        top = root
        for step in range(1, 1_000 + 20 * len(forest.flow)):  # far above need; a stop for lost precision
            self.iterations.spend()
            if self.proof is not None:
                self.pricing.stale.update(node for node in forest.subtree(top) if node < forest.ground)
            event = pair, good, inside, at_budget = scan.advance()
            bidder, item = forest.ends(event)
            case, moved, top = (BUDGET, 0, root) if at_budget else forest.pivot(bidder, item, pair, inside)
            if trace is not None:
                entrant, *parties = (self._names[node] for node in (root, max(bidder, item), good))
                trace.append((self.extreme, self.stages, entrant, step, case, *parties, inside, moved))
            if at_budget:
                scan.end()
                self._enqueue(root)
                return self._reach_budget(max(bidder, item), good, pair)
            if item == forest.ground:
                self.waiting.discard(bidder)
            if not self._is_waiting(root):
                self.waiting.discard(root)
                return scan.end()
            scan.moved(top, case)
        raise self._endless()

    def _endless(self) -> ConvergenceError:
        return ConvergenceError(
            f"Stage {self.stages:,} of the search for {self.extreme}imum prices does not end. Check that "
            "utility is continuous and increasing, and that values are not vast beside the utility of money.",
            iterations=self.iterations.steps,
        )

    def _reach_budget(self, buyer: int, good: int, pair: int) -> None:
        attained = max(self.scan.limits.item(buyer), self.scan.prices.item(good))
        price = Price(self.scan.budgets.item(buyer), attained, strict=not self.dual)
        if self.proof is not None:
            self.proof.append(self.pricing.bound(self.waiting, (good, price)))
        (self._draw_away if self.dual else self._turn_out)(buyer, good, pair, price)

    def _cross_budget(self, pair: int) -> None:
        """Prices move one way, so only lost precision can bring a pair here twice."""
        if self.scan.crossed[pair]:
            raise self._endless()
        self.scan.cross_budget(pair)

    def _turn_out(self, buyer: int, good: int, pair: int, floor: Price) -> None:
        """Bar a pair. If the buyer held the good, they enter again and the good keeps its price unsold."""
        forest = self.forest
        if forest.parent[buyer] == good or (forest.parent[good] == buyer and forest.flow[good]):
            forest.make_root(buyer)
            self._enqueue(buyer)
        if forest.parent[good] == buyer:
            forest.flow[buyer] += forest.flow[good]
            forest.cut(good)
            self.pricing.floors[good] = floor
        self._cross_budget(pair)

    def _draw_away(self, buyer: int, good: int, pair: int, price: Price) -> None:
        """Give a buyer the utility of a good that has just come within reach, and take away all it held."""
        forest, seller = self.forest, self.forest.parent[buyer]
        if seller != forest.ground and forest.flow[buyer]:
            forest.make_root(seller)
            forest.flow[seller] += forest.flow[buyer]
            self._enqueue(seller)
        for held in list(forest.children[buyer]):
            forest.cut(held)
            self._enqueue(held)
        forest.cut(buyer)
        forest.flow[buyer] = self.market.counts.item(buyer - forest.first_buyer)
        self.pricing.offers[buyer] = pair, price
        self._cross_budget(pair)
        self._enqueue(forest.path(good)[-1])  # first, while the offer stands

    def _turn_out_overspenders(self) -> None:
        """A price may end above a holder's wealth by less than the step that stands for "just above"."""
        if self.dual or not self.bids.has_budgets:
            return
        bounds = [] if self.proof is None else [self.pricing.bound(self.waiting)]
        found = self.pricing.answer()
        buyers, goods, _ = found.holdings
        price, budget = found.prices[goods], self.bids.budgets[buyers]
        over = np.where(found.strict[goods], price >= budget, price > budget)
        if over.any() and self.proof is not None:
            self.proof += bounds
        for buyer, good in zip(buyers[over].tolist(), goods[over].tolist(), strict=True):
            pair = int(self.market.pairs.find(buyer, good))
            self._turn_out(buyer + self.forest.first_buyer, good, pair, self.pricing.prices[good])


def _order(bids: Bids, dual: bool) -> list[int]:
    """The bidders, keenest first, since those are the least often displaced. It never changes prices.

    Before them come buyers who want only one good, since displacing those starts no chain.
    """
    market, (of_buyer, of_good) = bids.market, bids.keenest
    if dual:
        return np.argsort(-of_good, kind="stable").tolist()
    buyers = np.lexsort((-of_buyer, np.diff(market.pairs.starts) > 2))
    return (market.null + 1 + buyers[market.counts[buyers] > 0]).tolist()
