"""Events for any increasing utility (section 6.3).

Each step tries the end of the stage, and retreats while somebody there would rather have another good.
An indifference to a good outside the tree has a closed form. One within it is a bracketed root.

That prices the whole tree at every step. In a sparse market, whose trees are large, a run of steps is first
guessed and the tree is priced only at its end. If nobody is envious there, the guess was right (Theorem 2).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.data import Array, Indices, Mask
from rbsm_opt.assignment.game.candidates import candidates_for
from rbsm_opt.assignment.game.forest import NO_PAIR, Event, Forest
from rbsm_opt.assignment.game.lookahead import Lookahead
from rbsm_opt.assignment.game.tree import Crossing, Positions, RootTree

NOISE = 1e-12  # envy below this share of a price is rounding
TRIES = 2  # at one event in one step, since rounding may put two events each before the other


class Suspects(NamedTuple):
    """What may cross as the tree's prices move."""

    outer: Indices  # pairs that lead out of the tree
    inner: Indices  # pairs within it that are not its edges
    goods: Indices  # each of which may go as far as its entry in `stops`
    stops: Array
    edges: Indices  # the pair whose budget that stop is, if it is one


class BracketedScan:
    """In the dual search, a good whose seller has not yet entered has an infinite price."""

    def __init__(self, bids: Bids, forest: Forest, dual: bool, limits: Array) -> None:
        self.bids, self.forest, self.dual, self.limits = bids, forest, dual, limits
        self.market, self.pairs, self.first = bids.market, bids.market.pairs, forest.first_buyer
        goods = np.append(np.full(forest.ground, np.inf), 0.0) if dual else self.market.reserves
        self.prices = np.append(goods, self.market.wealth)  # by node
        self.candidates = candidates_for(bids, forest, dual, limits)
        self.has_budgets = bool(len(bids.overspending))
        self._ahead: list[Crossing] = []  # checked already, and the next one last
        self._misled = False  # whether the last guess went wrong here
        self._barred = np.zeros(len(self.pairs), bool)
        self._offers = np.full(len(self.market.buyers), NO_PAIR)  # the last to draw each buyer, in the dual

    def begin(self, root: int) -> None:
        self.root = root
        if not self.dual:
            self.candidates.enter(root - self.first)

    def advance(self) -> Event:
        if not self.forest.children[self.root]:
            return self._event(self._first_choice())
        while True:
            found = self._ahead.pop() if self._ahead else self._next_crossing()
            if found.pair != NO_PAIR or self.candidates.stops[found.good] <= self.market.reserves[found.good]:
                return self._event(found)
            self.candidates.reach_stop()

    def moved(self, top: int, case: int) -> None:
        """Nothing to do: the tree is read afresh at each step."""

    def end(self) -> None:
        """Nothing to do: prices are always up to date."""

    def price(self, good: int) -> float:
        return self.prices.item(good)

    def cross_budget(self, pair: int) -> None:
        if self.dual:
            self._offers[self.pairs.buyer[pair]] = pair
        else:
            self._barred[pair] = True

    def _event(self, found: Crossing) -> Event:
        pair, good, inside, at_budget = found
        node = self.forest.ground if pair == NO_PAIR else self.pairs.buyer.item(pair) + self.first
        return Event(*((good, node) if self.dual else (node, good)), pair, inside, at_budget)

    def _first_choice(self) -> Crossing:
        """The root's favourite at today's prices, which do not move until it has one."""
        return self._highest_bid(self.root) if self.dual else self._favourite(self.root - self.first)

    def _favourite(self, buyer: int) -> Crossing:
        """Move on to the good that the buyer would gain most from, in money, until there is no gain."""
        choices = np.arange(self.pairs.starts[buyer], self.pairs.starts[buyer + 1])
        choices = choices[self._within_means(choices, self.prices)]
        asked = self.prices[self.pairs.good[choices]]
        best = int((self.bids.willingness[choices] - asked).argmax())
        for _ in choices:
            gains = self.bids.bid(choices[best], asked[best], choices) - asked
            if not gains.item(better := gains.argmax()) > 0:
                break
            best = int(better)
        return Crossing(choices.item(best), self.pairs.good.item(choices[best]))

    def _highest_bid(self, good: int) -> Crossing:
        pairs, start = self.pairs.of_goods(np.array([good]))[1], self._positions()
        buyers = self.pairs.buyer[pairs]
        bids = self.bids.bid(start.pair[buyers], self.prices[start.node[buyers]], pairs)
        offers = np.minimum(bids, self.limits[buyers])
        if self.prices[good] == np.inf:
            self.candidates.expire()
        if not offers.max(initial=-np.inf) > self.market.reserves[good]:
            self.prices[good] = self.market.reserves[good]
            return Crossing(NO_PAIR, good)
        best = offers.argmax()
        self.prices[good] = price = min(bids[best], self.bids.budgets[buyers[best]])
        if price < self.candidates.stops[good]:
            self.candidates.expire()
        return Crossing(
            pairs.item(best), good, False, bool(bids[best] - price > self.bids.tolerance(price, NOISE))
        )

    def _next_crossing(self) -> Crossing:
        start = self._positions()
        self.candidates.update(start)
        if self.candidates.complete and not self._misled and self._look_ahead(start):
            return self._ahead.pop()
        self._misled = False
        found, reached = self._retreat(RootTree(self.bids, self.forest, self.root), start)
        self.prices = reached.prices
        return found

    def _look_ahead(self, start: Positions) -> bool:
        """Move to the furthest of a guessed run of crossings at which none has been missed, if any."""
        guess = Lookahead(self.candidates, start, self.root, self._within_means)
        good, bad, prices = 0, len(guess.crossings) + 1, start.prices
        length = len(guess.crossings)
        while length > good:
            guess.take(length - 1)
            if (reached := self._without_envy(guess.crossings[length - 1])) is None:
                bad = length
            else:
                good, prices = length, reached
            length = (good + bad) // 2
        guess.take(0)
        self._ahead, self.prices = guess.crossings[:good][::-1], prices
        self._misled = good < len(guess.crossings)
        return bool(good)

    def _without_envy(self, found: Crossing) -> Array | None:
        """The prices at a crossing, unless another comes first or some price would have to turn back."""
        tree, start = RootTree(self.bids, self.forest, self.root), self._positions()
        again, reached = self._reach(
            found._replace(at_budget=found.at_budget and not self.dual), tree, start, start
        )
        old, new = start.prices[tree.goods], reached.prices[tree.goods]
        forwards = (old - new if self.dual else new - old) >= -self.bids.tolerance(old, NOISE)
        if again != found or not forwards.all():
            return None
        return (
            None if any(self._missed(found, self._suspects(tree, start), start, reached)) else reached.prices
        )

    def _positions(self) -> Positions:
        forest, first = self.forest, self.first
        pair, node = forest.pairs[first:].copy(), forest.parents[first:].copy()
        if not self.dual:  # the root's outside option is still raised, so a good stands in for it
            node[self.root - first] = good = min(forest.children[self.root], key=self.prices.item)
            pair[self.root - first] = forest.pair[good]
        elif self.has_budgets:
            drawn = np.flatnonzero((node == forest.ground) & (self._offers != NO_PAIR))
            pair[drawn], node[drawn] = self._offers[drawn], drawn + first
        return Positions(self.prices, pair, node)

    def _retreat(self, tree: RootTree, start: Positions) -> tuple[Crossing, Positions]:
        """The first crossing after `start`."""
        if self.dual:
            found = Crossing(NO_PAIR, self.root)
        else:
            found = Crossing(self.forest.outside[self.root], self.forest.ground)
        reached, tries, suspects = start, Counter[Crossing](), self._suspects(tree, start)
        while True:
            tries[found] += 1
            found, reached = self._reach(found, tree, start, reached)
            missed = self._missed(found, suspects, start, reached)
            if (earlier := next((other for other in missed if tries[other] < TRIES), None)) is None:
                return found, reached
            found = earlier

    def _suspects(self, tree: RootTree, start: Positions) -> Suspects:
        forest, pairs = self.forest, self.candidates.moving_with(tree.goods, start, self.root)
        buyers, goods = self.pairs.buyer[pairs], self.pairs.good[pairs]
        others = (forest.pairs[goods] != pairs) & (forest.pairs[buyers + self.first] != pairs)
        others |= goods == forest.ground
        inside = tree.has[start.node[buyers] if self.dual else goods]
        goods, stops, edges = tree.goods, self.candidates.stops[tree.goods], np.full_like(tree.goods, NO_PAIR)
        if self.has_budgets and not self.dual:
            more = np.append(forest.pairs[goods], start.pair[tree.has[start.node]])
            goods, edges = np.append(goods, self.pairs.good[more]), np.append(edges, more)
            stops = np.append(stops, self.limits[self.pairs.buyer[more]])
        return Suspects(pairs[others & ~inside], pairs[others & inside], goods, stops, edges)

    def _missed(
        self, found: Crossing, suspects: Suspects, start: Positions, reached: Positions
    ) -> Iterator[Crossing]:
        """The crossings that lie before `reached`, each kind in the order in which it seems to have come."""
        outer, inner, goods, stops, pairs = suspects
        old, new = start.prices[goods], reached.prices[goods]
        passed = (new < stops if self.dual else new > np.maximum(stops, old)).nonzero()[0]
        if len(passed):
            for i in passed[((stops - old)[passed] / (new - old)[passed]).argsort()]:
                at_budget = pairs.item(i) != NO_PAIR
                yield Crossing(pairs.item(i), goods.item(i), at_budget, at_budget)
        yield from self._envies(found, outer, False, start, reached)
        yield from self._envies(found, inner, True, start, reached)

    def _reach(
        self, found: Crossing, tree: RootTree, start: Positions, beyond: Positions
    ) -> tuple[Crossing, Positions]:
        """The positions at a crossing. Prices spread from it, since that is where they are known best."""
        (pair, good, inside, at_budget), prices = found, start.prices
        if pair == NO_PAIR:
            return found, tree.spread(start, good, self.candidates.stops.item(good))
        buyer = self.pairs.buyer.item(pair)
        if at_budget:
            return found, tree.spread(start, good, max(self.limits.item(buyer), prices.item(good)))
        if self.dual and prices.item(good) >= (budget := self.bids.budgets.item(buyer)) * (1 - NOISE):
            start = tree.spread(start, good, budget)
            if self._excess(pair, start) > self.bids.tolerance(budget, NOISE):
                return found._replace(at_budget=True), start
        if inside:  # with a margin, so that a tie at the start is not taken for the root
            return found, tree.crossing(
                pair, start, beyond, self.bids.tolerance(prices.item(good), NOISE / 10)
            )
        held, own = start.pair.item(buyer), start.node.item(buyer)
        if self.dual:
            return found, tree.spread(start, good, self.bids.one_bid(held, prices.item(own), pair))
        return found, tree.spread(start, own, self.bids.one_bid(pair, prices.item(good), held), pair)

    def _envies(
        self, found: Crossing, pairs: Indices, inside: bool, start: Positions, reached: Positions
    ) -> Iterator[Crossing]:
        prices = reached.prices
        if self.has_budgets:
            pairs = pairs[self._within_means(pairs, prices, clearly=self.dual and found.at_budget)]
        if not len(pairs):
            return
        after = self._excess(pairs, reached)
        envious = np.flatnonzero(after > self.bids.tolerance(prices[self.pairs.good[pairs]], NOISE))
        if not len(envious):
            return
        pairs, after = pairs[envious], after[envious]
        before = np.minimum(self._excess(pairs, start), 0.0)
        share = before / (before - after)
        if self.dual and self.has_budgets:
            old, new = (each[self.pairs.good[pairs]] for each in (start.prices, prices))
            share = np.fmax(share, (old - self.limits[self.pairs.buyer[pairs]]) / (old - new))
        for pair in map(int, pairs[share.argsort()]):
            buyer, good = self.pairs.buyer.item(pair), self.pairs.good.item(pair)
            paid = prices.item(reached.node.item(buyer))
            worth = self.bids.one_bid(pair, prices.item(good), reached.pair.item(buyer))
            if paid - worth > self.bids.tolerance(paid, NOISE):
                yield Crossing(pair, good, inside)

    def _within_means(self, pairs: Indices, prices: Array, clearly: bool = False) -> Mask:
        """`clearly` leaves out those who have only just come to afford their good."""
        buyers, asked = self.pairs.buyer[pairs], prices[self.pairs.good[pairs]]
        limits = self.bids.budgets[buyers] * (1 - NOISE) if clearly else self.limits[buyers]
        return (asked < limits) & ~self._barred[pairs]

    def _excess(self, pairs: Indices | int, at: Positions) -> Array:
        buyers = self.pairs.buyer[pairs]
        bids = self.bids.bid(at.pair[buyers], at.prices[at.node[buyers]], pairs)
        return bids - at.prices[self.pairs.good[pairs]]
