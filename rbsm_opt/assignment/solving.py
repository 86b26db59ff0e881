"""From a formulation's answer to a certified equilibrium with its warnings, or to the proof of none."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from rbsm_opt.assignment.affine import has_closed_form
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.certificate import TOLERANCE, Rivals, certify
from rbsm_opt.assignment.chains import budget_pairs
from rbsm_opt.assignment.data import AssignmentData, Extreme, ExtremePrices, Holdings
from rbsm_opt.assignment.game import Iterations, search
from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.words import counted, listing, names

if TYPE_CHECKING:
    from rbsm_opt.assignment.lp import LinearPrograms


class ExtremeSolver:
    """Solves one market for each extreme at most once, and checks the answers against `market`."""

    def __init__(self, market: AssignmentData, bids: Bids, iterations: Iterations) -> None:
        self.market, self.bids, self.iterations = market, bids, iterations
        self.programs: LinearPrograms | None = None  # to try before GAME
        self.residuals: dict[Extreme, dict[str, float]] = {}
        self.warnings: list[str] = []
        self._found: dict[Extreme, ExtremePrices] = {}

    @classmethod
    def of(cls, market: AssignmentData) -> ExtremeSolver:
        return cls(market, Bids.of(market), Iterations())

    def solve(self, extreme: Extreme) -> ExtremePrices:
        """Raises `InfeasibleError` with a proof, or `ConvergenceError` if nothing could be certified."""
        if extreme in self._found:
            return self._found[extreme]
        for found in self._attempts(extreme):
            certificate = certify(self.market, found, extreme)
            if not certificate.failures:
                self._found[extreme], self.residuals[extreme] = found, certificate.residuals
                return found
            if certificate.proves_none_exists:
                raise _none_exists(self.bids, found, certificate.stranded)
        cause = certificate.close_call or (
            "the numbers may differ in size by more than floating point can hold. Bring values, outside "
            "values and reserves closer in size, and check that values are in units of utility."
        )
        failures = ", ".join(certificate.failures)
        message = f"The {extreme}imum prices found fail the certificate ({failures}): {cause}"
        prices = pd.Series(found.prices[:-1], self.market.goods)
        raise ConvergenceError(message, prices, certificate.residuals, self.iterations.steps)

    def _attempts(self, extreme: Extreme) -> Iterator[ExtremePrices]:
        """The quickest first. A proof by steps costs time; so does bracketing, which keeps more digits."""
        bids, iterations, budgets = self.bids, self.iterations, bool(len(self.bids.overspending))
        if self.programs:
            yield self.programs.solve(extreme)
            if not budgets:
                return
            cause = "Budgets bind, which no linear program can say"
            self.warnings.append(f"{cause}, so 'game' found the {extreme}imum prices.")
        traced = len(iterations.trace or ())
        for closed_form in (True, False) if has_closed_form(bids) else (False,):
            for proof in (False, True) if budgets else (False,):
                if iterations.trace:  # it keeps only the attempt that succeeds
                    del iterations.trace[traced:]
                found = search(bids, extreme, iterations, closed_form=closed_form, proof=proof)
                yield self._with_everyone_served(found) if extreme == "max" and budgets else found

    def _with_everyone_served(self, highest: ExtremePrices) -> ExtremePrices:
        """Falling prices may draw more buyers to a good, at their budget, than it has units.

        Then either there is no equilibrium, which the minimum proves, or others can make room. The goods
        whose price can exceed the minimum go to the same buyers in every equilibrium that prices them so,
        and the allocation at the minimum suits all other buyers.
        """
        (buyer, good, _), over = highest.holdings, self.market.pairs[self.bids.overspending]
        unserved = np.isin(over.buyer, buyer[good == self.market.null])
        if not (highest.prices[over.good] <= self.bids.budgets[over.buyer])[unserved].any():
            return highest
        lowest = self.solve("min")
        dearer = highest.prices > lowest.prices + self.bids.tolerance(lowest.prices, 1e-12)
        rows = np.transpose(highest.holdings)[dearer[good]].tolist()
        rows += np.transpose(lowest.holdings)[~dearer[lowest.holdings.good]].tolist()
        return replace(highest, holdings=Holdings.of(rows))


def _none_exists(bids: Bids, found: ExtremePrices, stranded: tuple[int, ...]) -> InfeasibleError:
    """Names the buyers whose budgets hold up a stranded good, or goods whose prices are tied to its price."""
    market, pairs = bids.market, bids.market.pairs
    rivals = Rivals(market, found.prices, found.strict, found.holdings)
    ends = np.array([rivals.own_good, rivals.other_good])
    ends = ends[:, rivals.tied(TOLERANCE) & found.strict[ends].all(axis=0)]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(market.null + 1, market.null + 1))
    group = connected_components(graph, directed=False)[1]
    tight = pairs[budget_pairs(bids, rivals)]
    tight = tight[np.isin(group[tight.good], group[list(stranded)])]
    first = tight[group[tight.good] == group[stranded[0]]]
    buyers, goods = np.unique(first.buyer), np.unique(first.good)
    who = f"{'buyers' if len(buyers) > 1 else 'the buyers'} {names(market.buyers[buyers])}"
    at = listing([f"'{market.goods[good]}' at {found.prices[good]:,.10g}" for good in goods])
    others = len(set(group[list(stranded)])) - 1
    more = f"{counted(others, 'more conflict is', 'more conflicts are')} of this kind. " if others else ""
    return InfeasibleError(
        f"No equilibrium exists: {who} would each spend all their wealth on {at}. Up to that price too many "
        f"buyers want too few units, and above it '{market.goods[stranded[0]]}' is left unsold. "
        f"{more}Give these buyers slightly different wealth, in rows of their own, or use log utility.",
        {
            "buyer": market.buyers[buyers[0]],
            "good": market.goods[stranded[0]],
            "prices": "min",
            "buyers": market.buyers[np.unique(tight.buyer)].tolist(),
            "goods": market.goods[np.unique(tight.good)].tolist(),
            "unsold": market.goods[list(stranded)].tolist(),
        },
    )


def market_warnings(bids: Bids) -> Iterator[str]:
    market, pairs = bids.market, bids.market.pairs
    offers = np.minimum(bids.willingness, market.wealth[pairs.buyer])
    if not (offers >= market.reserves[pairs.good])[pairs.good != market.null].any():
        yield "No buyer would pay any good's reserve, so nothing is sold. Check the values and the reserves."
    over = pairs[bids.overspending]
    over = over[market.reserves[over.good] <= market.wealth[over.buyer]]
    for buyer, good in zip(over.buyer[:1], over.good[:1], strict=True):
        yield (
            f"Assumption A2 fails for {counted(len(over), 'pair')}: buyer '{market.buyers[buyer]}' would "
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
