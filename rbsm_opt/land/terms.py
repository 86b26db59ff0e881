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
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.mechanisms.base import Mechanism, built_ins, carried, defines, evaluate
from rbsm_opt.land.submarkets import Layout


@dataclass(frozen=True, eq=False)
class Terms:
    """A zone's unknowns are its terms of bids, then those of costs."""

    agents: Positions  # the clusters that are not empty
    of_bids: Mask  # [zone, type or 1, agent or 1]: where a term has something to act on. Empty without terms
    of_costs: Mask  # [zone, type or 1, supplier or 1]
    span_zones: bool  # whether some are known to depend on other zones

    @classmethod
    def of(cls, data: LandData, layout: Layout) -> Self:
        """The shapes are those that the hooks return for a city in which everyone is spread evenly."""
        agents, masks = np.flatnonzero(data.counts > 0), []
        spanning = [one for one in built_ins(data) if one.spans_zones]
        for hook in ("bid", "cost"):
            if not _defining(data, hook) or (hook == "cost" and not layout.builds.any()):
                masks.append(np.zeros((len(data.zones), 0, 0), bool))
                continue
            cells = (
                layout.bidding[..., agents] & layout.active[..., None] if hook == "bid" else layout.buildable
            )
            city, shape = _even_city(data, layout), (1, 1, 1)
            for one in _defining(data, hook):
                own = (1, 1, len(data.agents)) if one in spanning else evaluate(one, hook, city).shape
                shape = np.broadcast_shapes(shape, own)
            masks.append(np.any(cells, axis=tuple(n for n in (1, 2) if shape[n] == 1), keepdims=True))
        return cls(agents, masks[0], masks[1], bool(spanning))

    @property
    def width(self) -> int:
        return self.of_bids[0].size + self.of_costs[0].size

    def values(self, city: City) -> Array:
        """f(city), [zone, unknown]."""
        blocks = []
        for hook, mask, scale in (
            ("bid", self.of_bids, city.data.mu),
            ("cost", self.of_costs, city.data.lambda_),
        ):
            if mask.size:
                total = _total(hook, city, self.agents) * np.full(mask.shape, scale)
                if total.shape != mask.shape:
                    raise InputError(f"A mechanism's {hook} changes its shape. Always return the same shape.")
                blocks.append(only(mask, total).reshape(len(mask), -1))
        return joined(blocks, axis=1)

    def on_bids(self, terms: Array) -> Array:
        """The part of the unknowns [zone, unknown] that is added to bids, shaped to broadcast."""
        return terms[:, : self.of_bids[0].size].reshape(self.of_bids.shape)

    def on_costs(self, terms: Array) -> Array:
        return terms[:, self.of_bids[0].size :].reshape(self.of_costs.shape)


def _defining(data: LandData, hook: str) -> list[Mechanism]:
    return [one for one in carried(data) if defines(one, hook)]


def _total(hook: str, city: City, agents: Positions) -> Any:
    total: Any = sum(evaluate(one, hook, city) for one in _defining(city.data, hook))
    return total[..., agents] if hook == "bid" and total.shape[2] > len(agents) else total


def _even_city(data: LandData, layout: Layout) -> City:
    cells = layout.bidding & layout.active[..., None]
    located = cells * data.counts / np.maximum(cells.sum(axis=(0, 1)), 1)
    rents, attributes = np.ones(data.stock.shape), np.ones((len(data.zones), len(data.attributes.names)))
    prices = np.zeros(len(layout.limits.room))
    return City(data, located, 1.0 * layout.buildable, 0 * rents, rents, 0 * data.counts, attributes, prices)
