"""The pairs of buyer and good that could become indifferent before some price has moved far."""

from __future__ import annotations

import numpy as np

from rbsm_opt.assignment.data import Data
from rbsm_opt.assignment.utility import Array, Indices

FEWEST = 300  # pairs to watch, beyond ties


class Watch:
    """Prices move one way, so no other pair can matter until a price reaches its entry in `stops`.

    In the dual search prices fall, and no stop is below the good's reserve.
    """

    def __init__(self, data: Data, dual: bool) -> None:
        self.data, self.dual = data, dual
        self.size = FEWEST
        self.buyer = self.good = np.zeros(0, np.int64)
        self.stops = data.reserves.copy() if dual else np.full(data.null + 1, np.inf)

    def renew(self, buyers: Indices, held: Indices, prices: Array) -> None:
        """Set the stops as far ahead as leaves about `size` pairs, given what each buyer holds."""
        data = self.data
        bids = data.bids(buyers, held, prices)
        slack = prices - bids
        slack = slack[(slack > data.tolerance(prices, 1e-9)) & (slack < np.inf)]
        reach = np.partition(slack, self.size)[self.size] if len(slack) > self.size else np.inf
        self.buyer = self.good = np.zeros(0, np.int64)
        if self.dual:
            self.stops = np.where(prices < np.inf, np.maximum(prices - reach, data.reserves), np.inf)
            self._keep(buyers, bids, self.stops)
        else:
            self.stops = np.append(prices[:-1] + reach, 0.0)
            self.add(buyers, held, prices)

    def add(self, buyers: Indices, held: Indices, prices: Array) -> None:
        """Watch more buyers, who at worst come to pay the stop for what they hold."""
        if self.stops[0] < np.inf:
            self._keep(buyers, self.data.bids(buyers, held, self.stops), prices)
        else:
            self._keep(buyers, np.where(self.data.values[buyers] > -np.inf, np.inf, -np.inf), prices)

    def adapt(self, steps: int) -> None:
        """Watch more pairs if the stops came soon, so that renewing takes no longer than the steps did."""
        renewing, stepping = self.data.values.size, (steps + 1) * (self.size + 10 * FEWEST)
        self.size = 2 * self.size if renewing > stepping or not steps else max(FEWEST, self.size // 2)

    def _keep(self, buyers: Indices, highest_bids: Array, lowest_prices: Array) -> None:
        near = highest_bids >= lowest_prices - self.data.tolerance(lowest_prices, 1e-9)
        near &= highest_bids > -np.inf
        near[near.sum(axis=1) < 2] = False  # only what the buyer holds already
        rows, goods = np.nonzero(near)
        self.buyer, self.good = np.append(self.buyer, buyers[rows]), np.append(self.good, goods)
