"""From a formulation's answer to a certified equilibrium with its warnings, or to the proof of none.

Searches are tried in turn, the quickest first, until an answer passes the certificate:

1. GAME in closed form, if bids are affine.
2. If not, and there are many goods, Newton's method. Each pair's utility is replaced by its tangent at the
   last answer, and GAME solves that market in closed form. Its forest is then priced with the true utility.
   The error is squared in each round, so after a few the forest is the right one and the prices are exact.
3. GAME by bracketing, which serves any utility and keeps the most digits.

Where budgets bind, the first and the last are repeated with a proof by steps. Only searches of the user's own
market can give that proof or a trace, so for those nothing is pooled or replaced by tangents.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rbsm_opt.assignment.affine import Lines, closed_form, tangents
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.certificate import TOLERANCE, Rivals, certify, reached
from rbsm_opt.assignment.chains import budget_pairs
from rbsm_opt.assignment.data import AssignmentData, ExtremePrices, Holdings
from rbsm_opt.assignment.game import Game, Iterations
from rbsm_opt.assignment.pools import pooled
from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.extremes import Extreme
from rbsm_opt.words import counted, listing, names

if TYPE_CHECKING:
    from rbsm_opt.assignment.lp import LinearPrograms

CROWD = 25  # with more buyers than about this for each good, bracketing is quicker than a closed form
FEW = 30  # goods, up to which it is quicker than Newton's method
ROUNDS = 12  # of Newton's method


class ExtremeSolver:
    """Solves one market for each extreme at most once, and checks the answers against `market`."""

    def __init__(self, market: AssignmentData, bids: Bids, iterations: Iterations) -> None:
        self.market, self.bids, self.iterations = market, bids, iterations
        self.programs: LinearPrograms | None = None  # to try before GAME
        self.residuals: dict[Extreme, dict[str, float]] = {}
        self.warnings: list[str] = []
        self._found: dict[Extreme, ExtremePrices] = {}
        self._pools = pooled(bids) if iterations.trace is None else None

    @classmethod
    def of(cls, market: AssignmentData) -> ExtremeSolver:
        return cls(market, Bids.of(market), Iterations())

    def solve(self, extreme: Extreme) -> ExtremePrices:
        """Raises `InfeasibleError` with a proof, or `ConvergenceError` if nothing could be certified."""
        if extreme in self._found:
            return self._found[extreme]
        for attempt in self._attempts(extreme):
            found = self._with_everyone_served(attempt) if extreme == "max" else attempt
            certificate = certify(self.market, found, extreme)
            if not certificate.failures:
                self._found[extreme], self.residuals[extreme] = found, certificate.residuals
                return found
            if certificate.proves_none_exists:
                raise _none_exists(self.bids, found)
        cause = certificate.close_call or (
            "the numbers may differ in size by more than floating point can hold. Bring values, outside "
            "values and reserves closer in size, and check that values are in units of utility."
        )
        failures = ", ".join(certificate.failures)
        message = f"The {extreme}imum prices found fail the certificate ({failures}): {cause}"
        prices = pd.Series(found.prices[:-1], self.market.goods)
        raise ConvergenceError(message, prices, certificate.residuals, self.iterations.steps)

    def _attempts(self, extreme: Extreme) -> Iterator[ExtremePrices]:
        if self.programs:
            yield self.programs.solve(extreme)
            if not self.bids.has_budgets:
                return
            cause = "Budgets bind, which no linear program can say"
            self.warnings.append(f"{cause}, so 'game' found the {extreme}imum prices.")
        trace, traced = self.iterations.trace, len(self.iterations.trace or ())
        small, undo = self._pools or (self.bids, lambda found: found)
        buyers, goods = len(small.market.buyers), small.market.null

        @np.errstate(all="ignore")
        def search(bids: Bids, lines: Lines | None, proof: bool = False) -> ExtremePrices:
            if trace:  # it keeps only the attempt that succeeds
                del trace[traced:]
            return Game(bids, extreme, self.iterations, lines, proof).run()

        if buyers <= CROWD * (goods + 80) and (lines := closed_form(small)):
            yield undo(search(small, lines))
            if self.bids.has_budgets:
                yield search(self.bids, closed_form(self.bids), proof=True)
        elif trace is None and buyers <= CROWD * (goods - FEW):
            found = ExtremePrices.at(small.market.reserves, Holdings.of([]))
            with suppress(ConvergenceError):  # tangents may lose digits that bracketing keeps
                for _ in range(ROUNDS):
                    last, found = found, search(small, tangents(small, found))
                    yield undo(found)
                    if np.array_equal(last.prices, found.prices):
                        break
        yield undo(search(small, None))
        if self.bids.has_budgets:
            yield search(self.bids, None, proof=True)

    def _with_everyone_served(self, highest: ExtremePrices) -> ExtremePrices:
        """Falling prices may draw more buyers to a good, at their budget, than it has units.

        Then either there is no equilibrium, which the minimum proves, or others can make room. The goods
        whose price can exceed the minimum go to the same buyers in every equilibrium that prices them so,
        and the allocation at the minimum suits all other buyers.
        """
        (buyer, good, _), pairs = highest.holdings, self.market.pairs
        idle = pairs.of_buyers(buyer[(good == self.market.null) & (self.bids.budgets[buyer] < np.inf)])
        over = pairs[idle[self.bids.overspending[idle]]]
        if not (highest.prices[over.good] <= self.bids.budgets[over.buyer]).any():
            return highest
        lowest = self.solve("min")
        dearer = highest.prices > lowest.prices + self.bids.tolerance(lowest.prices, 1e-12)
        rows = np.transpose(highest.holdings)[dearer[good]].tolist()
        rows += np.transpose(lowest.holdings)[~dearer[lowest.holdings.good]].tolist()
        return replace(highest, holdings=Holdings.of(rows))


def _none_exists(bids: Bids, found: ExtremePrices) -> InfeasibleError:
    """Names the buyers whose budgets hold up a stranded good, or goods whose prices are tied to its price."""
    market, pairs = bids.market, bids.market.pairs
    stranded = found.strict & (found.holdings.unsold(market) > 0)
    rivals = Rivals(market, found.prices, found.strict, found.holdings)
    links = rivals.tied(TOLERANCE) & found.strict[rivals.own_good] & found.strict[rivals.other_good]
    ends = np.array([rivals.own_good, rivals.other_good])[:, links]
    tied = reached(stranded, ends.ravel(), ends[::-1].ravel())
    tight = pairs[budget_pairs(bids, rivals)]
    tight = tight[tied[tight.good]]
    buyers, goods = market.buyers[np.unique(tight.buyer)], np.unique(tight.good)
    unsold = market.goods[stranded[:-1]]
    at = listing([f"'{market.goods[good]}' at {found.prices[good]:,.10g}" for good in goods])
    return InfeasibleError(
        f"No equilibrium exists: the buyers {names(buyers)} would each spend all their wealth on {at}. Up to "
        f"that price too many buyers want too few units, and above it units of {names(unsold)} stay unsold. "
        "Give these buyers slightly different wealth, in rows of their own, or use log utility.",
        {"buyer": buyers[0], "good": unsold[0], "prices": "min"}
        | {"buyers": buyers.tolist(), "goods": market.goods[goods].tolist(), "unsold": unsold.tolist()},
    )


def market_warnings(bids: Bids) -> Iterator[str]:
    market, pairs = bids.market, bids.market.pairs
    if not bids.keenest[1].max() >= 0:
        yield "No buyer would pay any good's reserve, so nothing is sold. Check the values and the reserves."
    within_means = pairs.each(lambda i: market.reserves[pairs.good[i]] <= market.wealth[pairs.buyer[i]])
    if (over := bids.overspending & within_means).any():
        buyer, good, size = pairs.buyer[over.argmax()], pairs.good[over.argmax()], int(over.sum())
        yield (
            f"Assumption A2 fails for {counted(size, 'pair')}: buyer '{market.buyers[buyer]}' would "
            f"rather spend all their wealth ({market.wealth[buyer]:,.10g}) on good '{market.goods[good]}' "
            "than buy nothing. Caplin and Leahy assume that nobody would, which ensures an equilibrium. This "
            "market has one, but with other budgets it may have none."
        )


def price_warnings(market: AssignmentData, answers: Collection[ExtremePrices]) -> Iterator[str]:
    if market.form not in ("linear", "function") and any(_is_all_wealth(market, found) for found in answers):
        yield (
            f"Most prices that buyers bid up are some buyer's whole wealth. Under {market.form} utility, "
            'values are in units of utility. If yours are in money, set form = "linear" under [utility].'
        )
    for found in answers:
        if len(limits := market.goods[found.strict[:-1]]):
            yield (
                f"The minimum is only a limit for {counted(len(limits), 'good')} ({names(limits)}). At the "
                "limit a buyer who is priced out could still pay, so the allocation holds just above it."
            )


def _is_all_wealth(market: AssignmentData, found: ExtremePrices) -> bool:
    """Values in money dwarf a curved utility of money, so that buyers bid all that they have."""
    wealth, prices = np.unique(market.wealth), found.prices[found.prices > market.reserves]
    nearest = wealth[np.minimum(np.searchsorted(wealth, prices), len(wealth) - 1)]
    return bool(2 * np.isclose(prices, nearest, rtol=1e-9, atol=0).sum() > len(prices))
