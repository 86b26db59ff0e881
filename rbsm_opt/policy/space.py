"""All decisions as one vector without units, and the economy that any such vector makes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from rbsm_opt.land.arithmetic import product
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.system import Point
from rbsm_opt.policy.curves import Curves
from rbsm_opt.policy.instruments import TABLES, Instrument
from rbsm_opt.policy.selection import (
    picking,
)
from rbsm_opt.policy.settings import (
    KEYS,
)


@dataclass(frozen=True, eq=False)
class DecisionSpace:
    """A scaled decision of 1 adds 1 / mu to bids, 1 / lambda to profits, or an average option to a limit.

    Of any other number, it is half the range.
    """

    economy: Economy
    curves: Curves | None
    scale: Array  # from a scaled decision to the user's units
    lower: Array
    upper: Array
    rest: Array  # the decisions that `economy` has: 0, or for one with a curve its middle
    zones: Positions  # the one zone in which each acts, or -1
    colours: Positions  # subsidies of one colour have no zone in common; -1 for any other decision
    # What one scaled decision adds, [bid or offer or limit or curve, decision].
    on_bids: sparse.csr_array
    on_profits: sparse.csr_array
    on_limits: sparse.csr_array
    on_curves: sparse.csr_array

    @classmethod
    def of(cls, economy: Economy, instruments: Sequence[Instrument]) -> Self:
        data, columns, colours = economy.data, [np.zeros((5, 0))], np.zeros(0, np.intp)
        for one in instruments:
            unit, rest = unit_of(one, economy), one.edits.middle - one.origin if one.edits else 0.0
            zones = -1 if one.edits else one.selection.zones
            columns.append(np.array(np.broadcast_arrays(unit, one.lower, one.upper, rest, zones)))
            own = colours.max(initial=-1) + 1 + one.selection.colours if one.kind in TABLES else -1
            colours = np.append(colours, np.broadcast_to(own, len(one.lower)))
        scale, lower, upper, rest, zones = np.hstack(columns)

        def effects(kind: str, size: int) -> sparse.csr_array:
            blocks = [
                one.matrix if one.kind == kind else sparse.csr_array((len(one.lower), size))
                for one in instruments
            ]
            return sparse.csr_array(sparse.vstack([sparse.csr_array((0, size)), *blocks]).T * scale)

        own_curves = [one.edits and one.edits.curves for one in instruments]
        parts = [one for one in own_curves if one]
        curves = Curves(parts[0].shapes, [each for one in parts for each in one.series]) if parts else None
        is_curved = np.repeat(list(map(bool, own_curves)), [len(one.lower) for one in instruments])
        sizes = data.bids.size, data.costs.size, len(data.regulations.limit)
        matrices = *map(effects, KEYS, sizes), picking(np.flatnonzero(is_curved), len(scale))
        lower, upper, rest = np.array([lower, upper, rest]) / scale
        return cls(economy, curves, scale, lower, upper, rest, zones.astype(np.intp), colours, *matrices)

    def picked(self, columns: Positions, scale: Array) -> Self:
        """These decisions in this order, on another scale. One at -1 has no effect."""
        ratio = scale / np.append(self.scale, 1.0)[columns]
        picker, moved = picking(columns, len(self.scale)).T * ratio, dict[str, Any]()
        for name in "on_bids", "on_profits", "on_limits", "on_curves":
            moved[name] = sparse.csr_array(getattr(self, name) @ picker)
        for name, absent in ("lower", -np.inf), ("upper", np.inf), ("rest", 0.0):
            moved[name] = np.append(getattr(self, name), absent)[columns] / ratio
        zones, colours = (np.append(one, -1)[columns] for one in (self.zones, self.colours))
        curves = self.curves if moved["on_curves"].nnz else None
        return replace(self, curves=curves, scale=scale, zones=zones, colours=colours, **moved)

    def within_bounds(self, choices: Array) -> Array:
        """The decisions, which come first among the choices. A level at the stock gets a sliver of room."""
        return choices[: len(self.scale)].clip(self.lower, self.upper)

    def holding(self, choices: Array, but: Positions) -> Self:
        """The space of some decisions, in the market where the others have taken effect."""
        held = self.within_bounds(choices)
        held[but] = self.rest[but]
        return replace(self.picked(but, self.scale[but]), economy=self.economy_at(held))

    def effects(self, decisions: Array) -> tuple[Array, Array, Array]:
        """What a policy adds to subsidies, construction subsidies and limits, in the user's units."""
        on_bids = product(self.on_bids, decisions).reshape(self.economy.data.bids.shape)
        on_profits = product(self.on_profits, decisions).reshape(self.economy.costs.shape)
        return on_bids, on_profits, product(self.on_limits, decisions)

    def economy_at(self, decisions: Array) -> Economy:
        economy = self.economy.with_policy(*self.effects(decisions))
        if self.curves:
            return self.curves.applied(economy, product(self.on_curves, decisions - self.rest))
        return economy

    @cached_property
    def on_room(self) -> sparse.csr_array:
        """[unknown, decision]: the scaled room of the limit that each shadow price belongs to."""
        scaling, sign = self.economy.scaling, self.economy.data.regulations.sign
        limits = self.of_prices(self.economy.zone_limits.limits, self.economy.joint_limits.limits, -1)
        per_limit = picking(limits, len(sign)) * (sign / scaling.heaviest / scaling.unit)
        return sparse.csr_array(per_limit @ self.on_limits)

    def of_prices(self, zone_limits: Any, joint_limits: Any, others: float) -> Any:
        """A vector like `Point.vector`, with these values in the places of the shadow prices."""
        zeros = Point.zeros(self.economy)
        filled = zeros.like(np.full(len(zeros.vector()), others))
        return replace(filled, zone_prices=zone_limits, joint_prices=joint_limits).vector()

    @cached_property
    def in_zones(self) -> sparse.csr_array:
        """[zone x colour, decision]: 1 where that is the zone's subsidy of the colour."""
        n_zones, n_colours = len(self.economy.stock), self.colours.max(initial=-1) + 1
        both = self.on_bids, self.on_profits  # whose cells go zone by zone
        zones = np.concatenate([np.arange(n_zones).repeat(one.shape[0] // n_zones) for one in both])
        takes = sparse.coo_array(picking(zones, n_zones).T @ sparse.vstack(both))
        places = takes.row * n_colours + self.colours[takes.col], takes.col
        return sparse.csr_array((np.ones(takes.nnz), places), (n_zones * n_colours, len(self.scale)))

    def patterns(self) -> Iterator[tuple[Array | None, Array | None]]:
        """What each colour adds to scaled bids, or else to scaled profits."""
        economy = self.economy
        for colour in range(self.colours.max(initial=-1) + 1):
            members = 1.0 * (self.colours == colour)
            if (on_profits := self.on_profits @ (economy.data.lambda_ * members)).any():
                yield None, on_profits.reshape(economy.costs.shape)
            else:
                on_bids = (self.on_bids @ (economy.data.mu * members)).reshape(economy.data.bids.shape)
                yield on_bids[..., economy.scaling.agents], None


def unit_of(instrument: Instrument, economy: Economy) -> Array | float:
    """A scaled decision of 1, in the user's units."""
    if instrument.edits:
        return instrument.edits.reach
    if instrument.kind == "limit":
        heaviest = instrument.selection.matrix @ economy.scaling.heaviest
        return economy.scaling.unit * heaviest / instrument.matrix.sum(axis=1)
    return 1 / (economy.data.mu if instrument.kind == "subsidy" else economy.data.lambda_)
