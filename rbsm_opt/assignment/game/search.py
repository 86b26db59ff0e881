"""One stage for each bidder, and one step for each event.

Buyers enter one by one, and the prices of goods in excess demand rise. In the dual search sellers enter, and
the prices of goods in excess supply fall. Either way every price on the path is a bound on all equilibria.

A budget makes demand jump. A rising price that passes a buyer's wealth turns that buyer out, to enter again
(as in Chen, Deng and Ghosh 2010). A falling one that reaches it draws the buyer away from another good,
whose seller enters again.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbsm_opt.assignment.answer import ExtremePrices, PriceBound
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Extreme
from rbsm_opt.assignment.game.bracketed import BracketedScan
from rbsm_opt.assignment.game.closed_forms import affine_scan, has_closed_form
from rbsm_opt.assignment.game.forest import BUDGET, Event, Forest, Scan
from rbsm_opt.assignment.game.pooling import Pools
from rbsm_opt.assignment.game.pricing import AT_WEALTH, Pricing
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.progress import progress_bar

JUST_ABOVE = 2.0**-33  # about this share of a budget stands for "as little as you like", far above rounding


class TraceRow(NamedTuple):
    extreme: Extreme
    stage: int
    step: int
    case: int
    root: int
    bidder: int
    item: int
    inside: bool
    moved: int


@dataclass
class Iterations:
    """Counts the steps of all the searches for one result, and keeps them if `trace` is a list."""

    limit: int | None = None
    trace: list[TraceRow] | None = None
    steps: int = field(default=0, init=False)

    @property
    def exhausted(self) -> bool:
        return self.limit is not None and self.steps > self.limit

    def spend(self, steps: int = 1) -> None:
        self.steps += steps
        if self.exhausted:
            raise ConvergenceError(
                f"The search had not ended after {self.limit:,} iterations. Raise max_iterations.",
                iterations=self.limit or 0,
            )


def game(
    bids: Bids, extreme: Extreme, iterations: Iterations, *, closed_form: bool = True, proof: bool = False
) -> ExtremePrices:
    """The lowest prices without excess demand, or the highest without excess supply. Not yet certified.

    They are an equilibrium if any exists. `proof` keeps a bound for each time that a budget is reached.
    """
    # Pooling would hide the user's own rows from a trace or a proof.
    if iterations.trace is None and not proof and (pools := Pools(bids)):
        return pools.undo(Game(pools.bids(), extreme, iterations, closed_form, proof).run())
    return Game(bids, extreme, iterations, closed_form, proof).run()


class Game:
    def __init__(self, bids: Bids, extreme: Extreme, iterations: Iterations, closed_form: bool, proof: bool):
        self.bids, self.market, self.iterations = bids, bids.market, iterations
        self.extreme, self.dual = extreme, extreme == "max"
        self.forest = Forest(self.market)
        self.pricing = Pricing(bids, self.forest)
        self.limits = _just_above(bids, AT_WEALTH if self.dual else JUST_ABOVE)
        scan = affine_scan if closed_form and has_closed_form(bids) else BracketedScan
        with np.errstate(all="ignore"):
            self.scan: Scan = scan(bids, self.forest, self.dual, self.limits)
        self.queue = _order(bids, self.forest, self.dual)[::-1]
        self.waiting = set(self.queue)  # the bidders whose outside option is still raised
        self.proof: list[PriceBound] | None = [] if proof else None
        self.stages = 0
        self._crossed: set[int] = set()

    def run(self) -> ExtremePrices:
        task = f"Finding {self.extreme}imum prices"
        with np.errstate(all="ignore"), progress_bar(task, len(self.queue), "stages") as bar:
            while True:
                while self.queue:
                    size, root = len(self.queue), self.queue.pop()
                    if self._is_waiting(root):
                        self._stage(root)
                    bar.update(max(size - len(self.queue), 0))
                if self.dual or not self._turn_out_overspenders():
                    return self.pricing.answer(self.proof or ())

    def _is_waiting(self, bidder: int) -> bool:
        return bidder in self.waiting and self.forest.parent[bidder] == self.forest.ground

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
            event = bidder, item, pair, inside, at_budget = scan.advance()
            case, moved, top = (BUDGET, 0, root) if at_budget else forest.pivot(bidder, item, pair, inside)
            if trace is not None:
                trace.append(
                    TraceRow(self.extreme, self.stages, step, case, root, bidder, item, inside, moved)
                )
            if at_budget:
                scan.end()
                self._enqueue(root)
                return self._reach_budget(event)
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

    def _cross_budget(self, pair: int) -> None:
        """Prices move one way, so only lost precision can bring a pair here twice."""
        if pair in self._crossed:
            raise self._endless()
        self._crossed.add(pair)
        self.scan.cross_budget(pair)

    def _reach_budget(self, event: Event) -> None:
        if self.proof is not None:
            self.proof.append(self.pricing.bound_at_budget(event.pair, self.waiting, strict=not self.dual))
        if self.dual:
            self._draw_away(event.item, event.pair)
        else:
            buyer = event.bidder - self.forest.first_buyer
            attained = max(self.limits.item(buyer), self.scan.price(event.item))
            self._turn_out(
                event.bidder, event.item, event.pair, (self.market.wealth.item(buyer), attained, True)
            )

    def _turn_out(self, buyer: int, good: int, pair: int, floor: tuple[float, float, bool]) -> None:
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

    def _draw_away(self, buyer: int, pair: int) -> None:
        """Give a buyer the utility of a good that has just come within reach, and take away all it held."""
        forest, seller = self.forest, self.forest.parent[buyer]
        if seller != forest.ground and forest.flow[buyer]:
            forest.make_root(seller)
            forest.flow[seller] += forest.flow[buyer]
            self._enqueue(seller)
        for good in list(forest.children[buyer]):
            forest.cut(good)
            self._enqueue(good)
        forest.cut(buyer)
        forest.flow[buyer] = self.market.counts.item(buyer - forest.first_buyer)
        self.pricing.offers[buyer] = pair
        self._cross_budget(pair)
        self._enqueue(forest.path(self.market.pairs.good.item(pair))[-1])  # first, while the offer stands

    def _turn_out_overspenders(self) -> bool:
        """A price may end above a holder's wealth by less than the step that stands for "just above"."""
        if not len(self.bids.overspending):
            return False
        bound = self.pricing.bound(self.waiting) if self.proof is not None else None
        found = self.pricing.answer()
        buyer, good, _ = found.holdings
        price, budget = found.prices[good], self.bids.budgets[buyer]
        over = np.where(found.strict[good], price >= budget, price > budget)
        if over.any() and self.proof is not None and bound is not None:
            self.proof.append(bound)
        for a, k in zip(buyer[over].tolist(), good[over].tolist(), strict=True):
            floor = found.prices.item(k), found.attained.item(k), found.strict.item(k)
            self._turn_out(a + self.forest.first_buyer, k, int(self.market.pairs.find(a, k)), floor)
        return bool(over.any())

    def _enqueue(self, bidder: int) -> None:
        self.waiting.add(bidder)
        self.queue.append(bidder)


def _just_above(bids: Bids, share: float) -> Array:
    """The price that each buyer is taken not to afford. The step is a power of two, so sums stay exact.

    In the dual search it only puts a budget before any other event at the same price.
    """
    budgets = bids.budgets
    if not len(bids.overspending):
        return budgets
    return budgets + share * 2.0 ** np.ceil(np.log2(np.where(budgets > 0, budgets, bids.scale)))


def _order(bids: Bids, forest: Forest, dual: bool) -> list[int]:
    """The keenest first, since they are the least often displaced. The order never changes prices.

    Before them come buyers who want only one good, since displacing those starts no chain.
    """
    market, pairs = bids.market, bids.market.pairs
    surplus = np.minimum(bids.willingness, bids.budgets[pairs.buyer]) - market.reserves[pairs.good]
    if dual:
        keenest = np.full(market.null + 1, -np.inf)
        np.maximum.at(keenest, pairs.good, surplus)
        return np.argsort(-keenest[:-1], kind="stable").tolist()
    buyers = np.lexsort((-np.maximum.reduceat(surplus, pairs.starts[:-1]), np.diff(pairs.starts) > 2))
    return (forest.first_buyer + buyers[market.counts[buyers] > 0]).tolist()
