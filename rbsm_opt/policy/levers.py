"""All instruments as one vector of scaled decisions, and the market that each such vector makes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rbsm_opt.land.inputs.data import Array, LandData, Positions
from rbsm_opt.land.model.submarkets import layout_of
from rbsm_opt.land.numerics.point import Point
from rbsm_opt.land.numerics.scaling import Economy, economy_of
from rbsm_opt.policy.instruments import Instrument
from rbsm_opt.policy.vectors import picking, row_of


class Levers:
    """Derivatives are by the *coordinates*: `Point.vector`, then mu b3 of each rent group, then decisions."""

    def __init__(self, economy: Economy, instruments: Sequence[Instrument] = ()) -> None:
        self.economy, self.instruments, data = economy, instruments, economy.data
        self.rent_rules = [(g.agents, g.options, g.rule) for g in economy.rent_groups]
        zeros = Point.zeros(economy)
        self.places = zeros.like(np.arange(len(zeros.vector())))
        self.scale = _joined([self._scale(instrument) for instrument in instruments])  # to the user's units
        self.lower = _joined([instrument.lower for instrument in instruments]) / self.scale
        self.upper = _joined([instrument.upper for instrument in instruments]) / self.scale
        self.mildest = np.clip(0.0, self.lower, self.upper)
        ends = np.cumsum([len(zeros.vector()), len(self.rent_rules), len(self.scale)])
        self.unknowns, self.b3, self.decisions = map(slice, (0, *ends), ends)
        self.width = int(ends[-1])
        self.given_on_bids = row_of(data.subsidies[..., economy.scaling.agents])
        self.given_on_profits = row_of(data.construction_subsidies)
        # What one scaled decision adds, in the user's units.
        self.on_bids = self._effects("subsidy", economy.bids.size)
        self.on_profits = self._effects("construction_subsidy", economy.costs.size)
        self.on_limits = self._effects("limit", len(data.regulations.limit))

    def _scale(self, instrument: Instrument) -> Array:
        data, scaling, matrix = self.economy.data, self.economy.scaling, instrument.matrix
        if instrument.kind == "limit":
            return scaling.unit * (matrix @ scaling.heaviest) / matrix.sum(axis=1)
        return np.full(matrix.shape[0], 1 / (data.mu if instrument.kind == "subsidy" else data.lambda_))

    def _effects(self, kind: str, size: int) -> sparse.csr_array:
        blocks = [
            one.matrix if one.kind == kind else sparse.csr_array((len(one.lower), size))
            for one in self.instruments
        ]
        return sparse.csr_array(sparse.vstack([sparse.csr_array((0, size)), *blocks]).T * self.scale)

    @cached_property
    def on_room(self) -> sparse.csr_array:
        """[unknown, decision]: the scaled room of the limit that each shadow price belongs to."""
        scaling, sign = self.economy.scaling, self.economy.data.regulations.sign
        limits = np.full(self.unknowns.stop, -1)
        limits[self.places.zone_prices] = self.economy.zone_limits.limits
        limits[self.places.joint_prices] = self.economy.joint_limits.limits
        per_limit = picking(limits, len(sign)) * (sign / scaling.heaviest / scaling.unit)
        return sparse.csr_array(per_limit @ self.on_limits)

    @cached_property
    def zones(self) -> Positions:
        """The one zone that each coordinate acts in, or -1."""
        n_zones, places = len(self.economy.stock), self.places
        zones = np.full(self.width, -1)
        zones[np.hstack([places.attributes, places.adjustments, places.zone_prices])] = np.c_[:n_zones]
        zones[self.decisions] = _joined([instrument.selection.zones for instrument in self.instruments])
        return np.where(zones < n_zones, zones, -1)

    def economy_at(self, decisions: Array) -> Economy:
        """The scaled market under a policy. Its `data` is still that without one."""
        economy, data = self.economy, self.economy.data
        room = self.places.like(self.on_room @ decisions)
        return replace(
            economy,
            bids=economy.bids + (self.on_bids @ (data.mu * decisions)).reshape(economy.bids.shape),
            costs=economy.costs - (self.on_profits @ (data.lambda_ * decisions)).reshape(economy.costs.shape),
            zone_limits=replace(economy.zone_limits, room=economy.zone_limits.room + room.zone_prices),
            joint_limits=replace(economy.joint_limits, room=economy.joint_limits.room + room.joint_prices),
        )

    def data_at(self, decisions: Array) -> LandData:
        """The market's input under a policy, in the user's units."""
        economy, data = self.economy, self.economy.data
        on_bids = np.zeros(data.bids.shape)
        on_bids[..., economy.scaling.agents] = (self.on_bids @ decisions).reshape(economy.bids.shape)
        on_profits = (self.on_profits @ decisions).reshape(economy.costs.shape)
        return replace(
            data,
            subsidies=data.subsidies + on_bids,
            construction_subsidies=data.construction_subsidies + on_profits,
            regulations=replace(data.regulations, limit=data.regulations.limit + self.on_limits @ decisions),
        )

    def by_instrument(self, decisions: Array) -> list[tuple[Instrument, Array]]:
        """Each instrument's values in the user's units."""
        ends = np.cumsum([len(instrument.lower) for instrument in self.instruments])
        parts = zip(self.instruments, np.split(decisions * self.scale, ends[:-1]), strict=True)
        return [(one, values.clip(one.lower, one.upper)) for one, values in parts]


def opened(economy: Economy, limits: Sequence[Instrument]) -> Economy:
    """The same market, laid out with all that higher limits could open or make binding."""
    if not limits:
        return economy
    data, rules, room = economy.data, economy.data.regulations, economy.layout.limits.room
    lowest, highest = (sum(getattr(one, end) @ one.matrix for one in limits) for end in ("lower", "upper"))
    farthest = np.where(
        np.abs(room + rules.sign * highest) >= np.abs(room + rules.sign * lowest), highest, lowest
    )
    moved = replace(data, regulations=replace(rules, limit=rules.limit + farthest))
    wider = economy_of(moved, layout_of(moved))
    scaling = wider.scaling
    scaled_room = np.append(room / scaling.heaviest / scaling.unit, 1.0)  # the last is for unused slots
    zone, joint = (replace(s, room=scaled_room[s.limits]) for s in (wider.zone_limits, wider.joint_limits))
    return replace(wider, data=data, zone_limits=zone, joint_limits=joint)


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0), *parts])
