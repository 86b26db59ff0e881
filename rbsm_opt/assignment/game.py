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

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbsm_opt.assignment.affine import affine_scan, has_closed_form
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.bracketed import BracketedScan
from rbsm_opt.assignment.data import (
    Array,
    AssignmentData,
    Extreme,
    ExtremePrices,
    Holdings,
    Indices,
    Pairs,
    PriceBound,
)
from rbsm_opt.assignment.forest import AT_WEALTH, BUDGET, Forest, Price, Pricing, Scan
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.progress import progress_bar

JUST_ABOVE = 2.0**-33  # about this share of a budget stands for "as little as you like", far above rounding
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


def search(
    bids: Bids, extreme: Extreme, iterations: Iterations, *, closed_form: bool = True, proof: bool = False
) -> ExtremePrices:
    """The lowest prices without excess demand, or the highest without excess supply. Not yet certified.

    They are an equilibrium if any exists. `proof` keeps a bound for each time that a budget is reached.
    """
    with np.errstate(all="ignore"):
        # Pooling would hide the user's own rows from a trace or a proof.
        if iterations.trace is None and not proof and (pools := Pools(bids)):
            return pools.undo(Game(pools.bids(), extreme, iterations, closed_form, proof).run())
        return Game(bids, extreme, iterations, closed_form, proof).run()


class Game:
    """One search. Buyers and goods are numbered as nodes of the forest."""

    def __init__(self, bids: Bids, extreme: Extreme, iterations: Iterations, closed_form: bool, proof: bool):
        self.bids, self.market, self.iterations = bids, bids.market, iterations
        self.extreme, self.dual = extreme, extreme == "max"
        self.forest = Forest(self.market, self.dual)
        self.pricing = Pricing(bids, self.forest)
        scan = affine_scan if closed_form and has_closed_form(bids) else BracketedScan
        self.scan: Scan = scan(bids, self.forest, _just_above(bids, AT_WEALTH if self.dual else JUST_ABOVE))
        self.queue = _order(bids, self.dual)[::-1]
        self.waiting = set(self.queue)  # the bidders whose outside option is still raised
        self.proof: list[PriceBound] | None = [] if proof else None
        self.stages = 0
        self._crossed: set[int] = set()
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
                return self._reach_budget(pair, good)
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

    def _reach_budget(self, pair: int, good: int) -> None:
        buyer = self.market.pairs.buyer.item(pair)
        if self.proof is not None:
            self.proof.append(self.pricing.bound(self.waiting, pair))
        if self.dual:
            self._draw_away(buyer + self.forest.first_buyer, good, pair)
        else:
            attained = max(self.scan.limits.item(buyer), self.scan.prices.item(good))
            floor = Price(self.market.wealth.item(buyer), attained, strict=True)
            self._turn_out(buyer + self.forest.first_buyer, good, pair, floor)

    def _cross_budget(self, pair: int) -> None:
        """Prices move one way, so only lost precision can bring a pair here twice."""
        if pair in self._crossed:
            raise self._endless()
        self._crossed.add(pair)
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

    def _draw_away(self, buyer: int, good: int, pair: int) -> None:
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
        self.pricing.offers[buyer] = pair
        self._cross_budget(pair)
        self._enqueue(forest.path(good)[-1])  # first, while the offer stands

    def _turn_out_overspenders(self) -> None:
        """A price may end above a holder's wealth by less than the step that stands for "just above"."""
        if self.dual or not len(self.bids.overspending):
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


def _just_above(bids: Bids, share: float) -> Array:
    """The price that each buyer is taken not to afford. The step is a power of two, so sums stay exact.

    In the dual search it only puts a budget before any other event at the same price.
    """
    budgets = bids.budgets
    return budgets + share * 2.0 ** np.ceil(np.log2(np.where(budgets > 0, budgets, bids.scale)))


def _order(bids: Bids, dual: bool) -> list[int]:
    """The bidders, keenest first, since those are the least often displaced. It never changes prices.

    Before them come buyers who want only one good, since displacing those starts no chain.
    """
    market, pairs = bids.market, bids.market.pairs
    surplus = np.minimum(bids.willingness, bids.budgets[pairs.buyer]) - market.reserves[pairs.good]
    if dual:
        keenest = np.full(market.null + 1, -np.inf)
        np.maximum.at(keenest, pairs.good, surplus)
        return np.argsort(-keenest[:-1], kind="stable").tolist()
    buyers = np.lexsort((-np.maximum.reduceat(surplus, pairs.starts[:-1]), np.diff(pairs.starts) > 2))
    return (market.null + 1 + buyers[market.counts[buyers] > 0]).tolist()


class Pools:
    """Identical buyers as one row, and goods that differ only in reserve as one good. True if there are any.

    Left apart they are all tied with one another, and each step would look at all those ties. A pooled good
    has the lowest reserve, and each of its other sellers becomes a buyer who bids exactly their reserve.
    `buyers` and `goods` list each pool's members, cheapest good first.
    """

    def __init__(self, bids: Bids) -> None:
        self.original, self.market = bids, bids.market
        market, pairs = self.market, self.market.pairs
        # Under linear utility wealth matters only to those who would spend it all.
        wealth = bids.budgets if market.form == "linear" else market.wealth
        traits = np.column_stack([wealth, *market.parameters.values()])

        def row(buyer: int) -> bytes:
            part = slice(*pairs.starts[buyer : buyer + 2])
            return traits[buyer].tobytes() + pairs.good[part].tobytes() + pairs.value[part].tobytes()

        def column(good: int) -> bytes:
            part = pairs.of_goods(np.array([good]))
            return pairs.buyer[part].tobytes() + pairs.value[part].tobytes()

        cheapest = np.argsort(market.reserves[:-1], kind="stable")
        self.buyers = _alike(np.flatnonzero(market.counts), pairs.buyer, pairs.value + pairs.good, row)
        self.goods = _alike(cheapest, pairs.good, pairs.value + np.sqrt(pairs.buyer), column)
        self.pool_of = np.full(market.null + 1, len(self.goods))  # by good
        self.pool_of[np.concatenate(self.goods)] = [i for i, pool in enumerate(self.goods) for _ in pool]

    def __bool__(self) -> bool:
        repeats = any(len(members) > 1 for members in self.buyers + self.goods)
        return repeats and bool(self.buyers) and not self.market.labelled

    def bids(self) -> Bids:
        market = self.market
        rows, columns = [pool[0] for pool in self.buyers], [pool[0] for pool in self.goods]
        sellers = [good for pool in self.goods for good in pool[1:]]
        origins = np.array(rows + rows[:1] * len(sellers))  # a seller's parameters are never used
        kept = market.pairs[market.pairs.of_buyers(np.array(rows))]
        kept = kept[~np.isin(kept.good, sellers)]
        added = len(rows) + np.arange(len(sellers))  # each has a pair with its pool, and one with nothing
        pairs = Pairs(
            np.concatenate([np.searchsorted(rows, kept.buyer), added, added]),
            self.pool_of[np.concatenate([kept.good, np.array(sellers + [market.null] * len(sellers), int)])],
            np.concatenate([kept.value, market.reserves[sellers], np.zeros(len(sellers))]),
        )
        pooled = replace(
            market,
            buyers=market.buyers[rows].append(market.goods[sellers]),
            goods=market.goods[columns],
            counts=np.append([market.counts[pool].sum() for pool in self.buyers], market.units[sellers]),
            units=np.array([market.units[pool].sum() for pool in self.goods]),
            reserves=np.append(market.reserves[columns], 0.0),
            wealth=np.append(market.wealth[rows], np.full(len(sellers), np.inf)),
            pairs=pairs[np.lexsort((pairs.good, pairs.buyer))],
            parameters={name: column[origins] for name, column in market.parameters.items()},
        )
        return Bids(pooled) if market.form == "linear" else _WithSellers(pooled, self.original, origins)

    def undo(self, pooled: ExtremePrices) -> ExtremePrices:
        """The answer for the original market, in which each pool's cheapest sellers sell first."""
        market, pool_of = self.market, self.pool_of
        buyers = [pool[::-1] for pool in self.buyers]
        goods = [pool[::-1] for pool in [*self.goods, [market.null]]]
        counts, units = market.counts.tolist(), [*market.units.tolist(), int(market.counts.sum())]
        holdings = Holdings.of(
            (buyer, good, taken)
            for buyer_pool, good_pool, number in np.transpose(pooled.holdings).tolist()
            if buyer_pool < len(buyers)
            for buyer, count in _deal(buyers[buyer_pool], counts, number)
            for good, taken in _deal(goods[good_pool], units, count)
        )
        prices = np.maximum(pooled.prices[pool_of], market.reserves)
        strict = pooled.strict[pool_of] & (pooled.attained[pool_of] > market.reserves)
        return ExtremePrices(prices, holdings, strict, np.where(strict, pooled.attained[pool_of], prices))


def _alike(members: Indices, owners: Indices, marks: Array, key: Callable[[int], bytes]) -> list[list[int]]:
    """Group the members with the same key. It is made only for those whose pairs' marks have the same sum."""
    _, group, sizes = np.unique(np.bincount(owners, marks), return_inverse=True, return_counts=True)
    pools: dict[bytes | int, list[int]] = {}
    for member, shared in zip(members.tolist(), (sizes[group[members]] > 1).tolist(), strict=True):
        pools.setdefault(key(member) if shared else member, []).append(member)
    return list(pools.values())


def _deal(stack: list[int], left: list[int], number: int) -> Iterator[tuple[int, int]]:
    """Take a number from the members at the end of a stack, as far as what each has `left` goes."""
    while number:
        member = stack[-1]
        taken = min(number, left[member])
        number -= taken
        left[member] -= taken
        if not left[member]:
            stack.pop()
        yield member, taken


class _WithSellers(Bids):
    """Each buyer bids as its origin does. Sellers, whose wealth is infinite, have linear utility."""

    def __init__(self, market: AssignmentData, original: Bids, origins: Indices) -> None:
        super().__init__(market)
        self.original, self.origins, self.magnitude = original, origins, original.magnitude
        self.sells = market.wealth == np.inf

    def indifference(self, buyer: Any, held: Any, price: Any, good: Any, gain: Any) -> Array:
        bid = self.original.indifference(self.origins[buyer], held, price, good, gain)
        return np.where(self.sells[buyer], price + gain, bid)

    def one_indifference(self, buyer: int, held: int, price: float, good: int, gain: float) -> float:
        if self.sells.item(buyer):
            return price + gain
        return self.original.one_indifference(self.origins.item(buyer), held, price, good, gain)
