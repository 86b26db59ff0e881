"""The user's names for the places in a scaled market's arrays, by which a Pyomo model is indexed."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from rbsm_opt.land.data import Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.system import Point

Members = dict[Any, Any]  # a set of labels, each with its position in an array


def numbered(labels: Iterable[Any]) -> Members:
    return {label: n for n, label in enumerate(labels)}


def labelled(mask: Mask, *axes: Sequence[Any], by: Sequence[Any] | None = None) -> Members:
    """The places where the mask holds. A last axis `by` comes first in a label, as in (agent, zone, type)."""
    places = [positions.tolist() for positions in mask.nonzero()]
    labels = [[axis[n] for n in positions] for axis, positions in zip(axes, places, strict=False)]
    if by is not None:
        labels.insert(0, [by[n] for n in places[-1]])
    return dict(zip(zip(*labels, strict=True), zip(*places, strict=True), strict=True))


class Labels:
    """The members of each set. Those of limits and caps have their positions in `Point.vector`."""

    def __init__(self, economy: Economy) -> None:
        self.economy, data = economy, economy.data
        self._zones, self._types, self._suppliers = list(data.zones), list(data.types), list(data.suppliers)
        self.has_market: Mask = np.any(economy.layout.active, axis=1)
        self.agents = numbered(data.agents[economy.scaling.agents])
        self.zones = {zone: z for z, zone in enumerate(self._zones) if self.has_market[z]}
        self.options = self.among_options(economy.layout.active)
        # Suppliers without shares are one group, which goes by the name "all".
        groups = (data.suppliers[group.argmax()] for group in economy.members.T)
        self.groups = numbered("all" if data.shares is None else name for name in groups)
        self.anchors = [agent for agent, h in self.agents.items() if economy.anchor[h] == h]
        zeros = Point.zeros(economy)
        self._positions = zeros.like(np.arange(len(zeros.vector())))

    def among_options(self, mask: Mask, by: Sequence[Any] | None = None) -> Members:
        return labelled(mask, self._zones, self._types, by=by)

    def in_each_zone(self, names: Iterable[Any], mask: Mask | bool = True) -> Members:
        """The places [zone, name], in the zones that have a market."""
        names = list(names)
        return labelled(np.outer(self.has_market, np.ones(len(names), bool)) & mask, self._zones, by=names)

    @cached_property
    def offers(self) -> Members:
        return self.among_options(self.economy.layout.buildable, self._suppliers)

    @cached_property
    def bids(self) -> Members:
        may_bid = np.isfinite(self.economy.bids) & self.economy.layout.active[..., None]
        return self.among_options(may_bid, list(self.agents))

    @cached_property
    def attributes(self) -> Members:
        return self.in_each_zone(self.economy.data.attributes.names)

    @cached_property
    def terms(self) -> Members:
        """Each is of "bid" or "cost", of a type and an agent or a supplier, which may be "all", in a zone."""
        terms, names, masks = self.economy.terms, list[tuple[str, ...]](), []
        for hook, mask, who in ("bid", terms.of_bids, self.agents), ("cost", terms.of_costs, self._suppliers):
            axes = zip((self._types, who), mask.shape[1:], strict=True)
            names += product([hook], *(labels if size > 1 else ["all"] * size for labels, size in axes))
            masks.append(mask.reshape(len(mask), -1))
        return self.in_each_zone(names, np.hstack(masks))

    @cached_property
    def nests(self) -> Members:
        nests = self.economy.nests
        return labelled(nests.counted, nests.labels, list(self.agents)) if nests else {}

    @cached_property
    def zone_limits(self) -> Members:
        return self._of_limits(self.economy.zone_limits.limits, self._positions.zone_prices)

    @cached_property
    def limits(self) -> Members:
        """Those of single zones, and the joint ones."""
        joint = self._of_limits(self.economy.joint_limits.limits, self._positions.joint_prices)
        return self.zone_limits | joint

    @cached_property
    def caps(self) -> Members:
        """A cap's gap is one more shadow price, and is named like that of a regulation."""
        if not (caps := self.economy.caps):
            return {}
        names = [f"(rent cap on {self._types[v]})" for v in caps.types]
        blanks = [""] * (self.economy.data.regulations.index.nlevels - 2)
        capped = self.in_each_zone(names, caps.capped[:, caps.types])
        return {(*label, *blanks): self._positions.cap_gaps[at] for label, at in capped.items()}

    def _of_limits(self, limits: Any, positions: Any) -> Members:
        labels = map(self.economy.data.limit_label, limits[limits >= 0].tolist())
        return dict(zip(labels, positions[limits >= 0].tolist(), strict=True))
