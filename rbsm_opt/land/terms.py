"""The mechanisms' terms as unknowns of the system, x = f(city), scaled like bids and like profits.

All terms of bids are added up into one block of unknowns for each zone, and so are all terms of costs. A
block is as wide as its terms vary: one unknown for a term by zone, and one for each cluster if it differs by
cluster. Solvers can then hold them fixed, lag them or test their stability, as they do attributes.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land.arithmetic import joined, only
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.mechanisms.base import BuiltIn, Mechanism, built_ins, carried, defines, evaluate
from rbsm_opt.land.submarkets import Layout


@dataclass(frozen=True, eq=False)
class Terms:
    """A zone's unknowns are its terms of bids, then those of costs."""

    of_bids: Mask  # [zone, type or 1, agent or 1]: where a term has something to act on. Empty without terms
    of_costs: Mask  # [zone, type or 1, supplier or 1]
    span_zones: bool  # whether some are known to depend on other zones

    @classmethod
    def of(cls, data: LandData, layout: Layout) -> Self:
        span_zones = any(one.spans_zones for one in built_ins(data))
        return cls(_acted_on("bid", data, layout), _acted_on("cost", data, layout), span_zones)

    @property
    def width(self) -> int:
        return self.of_bids[0].size + self.of_costs[0].size

    def values(self, city: City) -> Array:
        """f(city), [zone, unknown]."""
        data, blocks = city.data, []
        for hook, mask, scale in ("bid", self.of_bids, data.mu), ("cost", self.of_costs, data.lambda_):
            if mask.size:
                total: Any = sum(evaluate(one, hook, city) for one in _defining(data, hook))
                if hook == "bid" and total.shape[2] > np.count_nonzero(data.counts):
                    total = total[..., np.flatnonzero(data.counts)]
                if np.broadcast_shapes(total.shape, mask.shape) != mask.shape:
                    raise InputError(f"A mechanism's {hook} changes its shape. Always return the same shape.")
                blocks.append(only(mask, total * np.full(mask.shape, scale)).reshape(len(mask), -1))
        return joined(blocks, axis=1)

    def on_bids(self, terms: Array) -> Array:
        """The part of the unknowns [zone, unknown] that is added to bids, shaped to broadcast."""
        return terms[:, : self.of_bids[0].size].reshape(self.of_bids.shape)

    def on_costs(self, terms: Array) -> Array:
        return terms[:, self.of_bids[0].size :].reshape(self.of_costs.shape)


def _defining(data: LandData, hook: str) -> list[Mechanism]:
    return [one for one in carried(data) if defines(one, hook)]


def _acted_on(hook: str, data: LandData, layout: Layout) -> Mask:
    """Its shape is that which the hooks return for a city in which everyone is spread evenly."""
    if not _defining(data, hook) or (hook == "cost" and not layout.builds.any()):
        return np.zeros((len(data.zones), 0, 0), bool)
    located = layout.may_bid * data.counts / np.maximum(layout.may_bid.sum(axis=(0, 1)), 1)
    rents, attributes = np.ones(data.stock.shape), np.ones((len(data.zones), len(data.attributes.names)))
    prices = np.zeros(len(layout.limits.room))
    even = City(data, located, 1.0 * layout.buildable, 0 * rents, rents, 0 * data.counts, attributes, prices)
    shape: tuple[int, ...] = (1, 1, 1)
    for one in _defining(data, hook):
        spans = isinstance(one, BuiltIn) and one.spans_zones
        shape = np.broadcast_shapes(shape, data.counts.shape if spans else evaluate(one, hook, even).shape)
    cells = layout.may_bid[..., data.counts > 0] if hook == "bid" else layout.buildable
    return np.any(cells, axis=tuple(n for n in (1, 2) if shape[n] == 1), keepdims=True)
