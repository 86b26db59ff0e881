"""What the holders of goods think of the other goods."""

from __future__ import annotations

import numpy as np

from rbsm_opt.assignment.answer import Holdings
from rbsm_opt.assignment.certificate.preferences import CHUNK, TOLERANCE, affordable, offers, prefers
from rbsm_opt.assignment.data import Array, AssignmentData, Mask


class Rivals:
    """Each holding beside every other good that its buyer can pay for and does not clearly like less.

    A `strict` price stands for one that is higher by as little as you like.
    """

    def __init__(self, market: AssignmentData, prices: Array, strict: Mask, holdings: Holdings) -> None:
        self.market, self.holdings = market, holdings
        pairs = market.pairs
        self.held = offers(market, pairs.find(holdings.buyer, holdings.good), prices)
        sizes = pairs.starts[holdings.buyer + 1] - pairs.starts[holdings.buyer]
        cuts = np.flatnonzero(np.diff(sizes.cumsum() // CHUNK)) + 1
        found = []
        for rows in np.split(np.arange(len(sizes)), cuts):
            places, others = pairs.of_buyers(holdings.buyer[rows])
            own, other = self.held.at(rows[places]), offers(market, others, prices)
            near = (others != own.pair) & affordable(market, other) & ~prefers(market, own, other, TOLERANCE)
            found.append((rows[places[near]], others[near]))
        rows, others = map(np.concatenate, zip(*found, strict=True))
        self.own, self.other = self.held.at(rows), offers(market, others, prices)
        self.own_good, self.other_good = pairs.good[self.own.pair], pairs.good[others]
        self._own_strict, self._other_strict = strict[self.own_good], strict[self.other_good]
        self._open = affordable(market, self.other, self._other_strict)

    def envied(self, slack: float) -> Mask:
        """Whether the buyer would rather have the other good, and can pay for it."""
        return self._open & self._wins(self._own_strict & ~self._other_strict, slack)

    def tempting(self, slack: float) -> Mask:
        """Whether the buyer would rather have the other good if it cost any less."""
        return self._wins(self._own_strict | ~self._other_strict, slack)

    def tied(self, slack: float) -> Mask:
        market = self.market
        return ~prefers(market, self.own, self.other, slack) & ~prefers(market, self.other, self.own, slack)

    def _wins(self, ties: Mask, slack: float) -> Mask:
        """Whether the other good is better, or where it wins `ties` no worse."""
        wins = np.empty(len(ties), bool)
        wins[ties] = ~prefers(self.market, self.own.at(ties), self.other.at(ties), slack)
        wins[~ties] = prefers(self.market, self.other.at(~ties), self.own.at(~ties), slack)
        return wins
