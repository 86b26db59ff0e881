"""From a formulation's answer to a certified equilibrium, or to the proof that there is none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.assignment import messages
from rbsm_opt.assignment.answer import ExtremePrices, Holdings
from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.certificate import Certificate, certify
from rbsm_opt.assignment.data import AssignmentData, Extreme
from rbsm_opt.assignment.game.closed_forms import has_closed_form
from rbsm_opt.assignment.game.search import Iterations, game
from rbsm_opt.errors import ConvergenceError

if TYPE_CHECKING:
    from rbsm_opt.assignment.lp import LinearPrograms


class Certified(NamedTuple):
    found: ExtremePrices
    certificate: Certificate


class ExtremeSolver:
    """Solves one market for each extreme at most once, and checks the answers against `market`."""

    def __init__(
        self,
        market: AssignmentData,
        bids: Bids | None = None,
        iterations: Iterations | None = None,
        programs: LinearPrograms | None = None,
    ) -> None:
        self.market, self.bids = market, bids or Bids.of(market)
        self.iterations, self.programs = iterations or Iterations(), programs
        self.left_to_game: list[Extreme] = []  # the extremes at which budgets defeated the linear programs
        self._solved: dict[Extreme, Certified] = {}

    def solve(self, extreme: Extreme) -> Certified:
        """Raises `InfeasibleError` with a proof, or `ConvergenceError` if nothing could be certified."""
        if extreme not in self._solved:
            self._solved[extreme] = self._first_certified(extreme)
        return self._solved[extreme]

    def _first_certified(self, extreme: Extreme) -> Certified:
        for found in self._attempts(extreme):
            certificate = certify(self.market, found, extreme)
            if not certificate.failures:
                return Certified(found, certificate)
            if certificate.proves_none_exists:
                raise messages.none_exists(self.bids, found, certificate.stranded)
        raise ConvergenceError(
            messages.not_certified(self.market, found, extreme, certificate),
            pd.Series(found.prices[:-1], self.market.goods),
            certificate.residuals,
            self.iterations.steps,
        )

    def _attempts(self, extreme: Extreme) -> Iterator[ExtremePrices]:
        """The quickest first. A proof by steps costs time; so does bracketing, which keeps more digits."""
        bids, iterations, budgets = self.bids, self.iterations, bool(len(self.bids.overspending))
        if self.programs:
            yield self.programs.solve(bids, extreme, iterations)
            if not budgets:
                return
            self.left_to_game.append(extreme)
        traced = len(iterations.trace or ())
        for closed_form in (True, False) if has_closed_form(bids) else (False,):
            for proof in (False, True) if budgets else (False,):
                if iterations.trace:
                    del iterations.trace[traced:]
                found = game(bids, extreme, iterations, closed_form=closed_form, proof=proof)
                yield self._with_everyone_served(found) if extreme == "max" and budgets else found

    def _with_everyone_served(self, highest: ExtremePrices) -> ExtremePrices:
        """Falling prices may draw more buyers to a good, at their budget, than it has units.

        Then either there is no equilibrium, which the minimum proves, or others can make room. The goods
        whose price can exceed the minimum go to the same buyers in every equilibrium that prices them so,
        and the allocation at the minimum suits all other buyers.
        """
        pairs, (buyer, good, _) = self.market.pairs, highest.holdings
        wanted = self.bids.overspending[
            np.isin(pairs.buyer[self.bids.overspending], buyer[good == self.market.null])
        ]
        if not (highest.prices[pairs.good[wanted]] <= self.bids.budgets[pairs.buyer[wanted]]).any():
            return highest
        lowest = self.solve("min").found
        dearer = highest.prices > lowest.prices + self.bids.tolerance(lowest.prices, 1e-12)
        rows = np.vstack(
            [
                np.transpose(highest.holdings)[dearer[good]],
                np.transpose(lowest.holdings)[~dearer[lowest.holdings.good]],
            ]
        )
        holdings = Holdings.of(map(tuple, rows.tolist()))
        return replace(highest, holdings=holdings)
