"""Linear limits on what is built and on who lives where (Martínez and Henríquez, section 2.3.2 and eq. 10).

    sum a[k, v, i] U[v, i] + sum a[k, h, v, i] N[h, v, i] <= R[k],    gamma[k] >= 0,    one of the two tight

Suppliers and bidders pay the shadow price gamma in proportion to their weight. Regulations weigh units. A
user's constraint may weigh agents too, and may be an equality.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from rbsm_opt.land.arithmetic import TINY, constant, product, with_axis
from rbsm_opt.land.data import Array, LandData, Mask, Positions

ROUNDING = 1e-10  # a relative difference between two totals that we put down to rounding
TIGHT = 1e-7  # use this close to a limit, relative to both, is equal to it
NEARLY_FULL = 0.01  # a limit with less slack than this may have a shadow price
DOUBT = 3.0  # standard errors


@dataclass(frozen=True, eq=False)
class Limits:
    """The regulations, then the quotas, in the user's units. A minimum is a maximum with its signs turned."""

    per_unit: sparse.csr_array  # [limit, zone x type x supplier]: the weight of a new unit
    per_agent: sparse.csr_array  # [limit, zone x type x agent]
    per_gone: sparse.csr_array  # [limit, zone x type]: the weight of pulling a unit down, where owners may
    room: Array  # what standing units leave of the limit
    equality: Mask
    implied: Mask  # see `Quota`
    zone: Positions  # -1 where the limit is not of one zone

    @classmethod
    def of(cls, data: LandData) -> Self:
        rules, quotas, n = data.regulations, data.quotas, len(data.suppliers)
        weights, count = rules.weights, len(rules.limit)
        signed = weights.data * rules.sign.repeat(np.diff(weights.indptr))
        columns = (weights.indices[:, None] * n + np.arange(n)).ravel()
        per_unit = sparse.csr_array((signed.repeat(n), columns, weights.indptr * n), (count, data.costs.size))
        per_agent = sparse.csr_array((count, data.bids.size))
        if quotas:
            per_unit = sparse.vstack([per_unit, *(quota.per_unit for quota in quotas)], format="csr")
            per_agent = sparse.vstack([per_agent, *(quota.per_agent for quota in quotas)], format="csr")
        room = rules.sign * (rules.limit - weights @ data.standing.ravel())
        room[np.abs(room) <= ROUNDING * np.abs(rules.limit)] = 0.0
        per_gone = sparse.csr_array((count + len(quotas), data.stock.size))
        if data.at_risk is not None:
            freed: list[Any] = [weights * rules.sign[:, None]]
            freed += [sparse.csr_array(quota.per_stock * np.ones((1, data.stock.size))) for quota in quotas]
            per_gone = sparse.csr_array(sparse.vstack(freed) * (-1.0 * data.at_risk.ravel()))
            per_gone.eliminate_zeros()
        room, zone = np.append(room, [q.limit for q in quotas]), np.r_[rules.zone, np.full(len(quotas), -1)]
        equality = np.array([False] * count + [quota.equality for quota in quotas], bool)
        implied = np.array([False] * count + [quota.implied for quota in quotas], bool)
        return cls(per_unit, per_agent, per_gone, room, equality, implied, zone)

    @property
    def weights(self) -> tuple[sparse.csr_array, ...]:
        return self.per_unit, self.per_agent, self.per_gone

    def extreme_weights(
        self, buildable: Mask, bidding: Mask, demolishing: bool = True
    ) -> tuple[Array, Array]:
        """Each limit's largest positive and largest negative weight on what can vary, both >= 0."""
        positive, negative = np.zeros((2, len(self.room)))
        masks = buildable, bidding, np.full(self.per_gone.shape[1], demolishing)
        for matrix, varies in zip(self.weights, masks, strict=True):
            if matrix.nnz:
                rows = np.arange(len(self.room)).repeat(np.diff(matrix.indptr))
                weights = matrix.data * varies.ravel()[matrix.indices]
                np.maximum.at(positive, rows, weights)
                np.maximum.at(negative, rows, -weights)
        return positive, negative

    def slots_of_zones(self, chosen: Mask, n_zones: int) -> tuple[Positions, Positions]:
        """The `limits` and `occupants` of `ScaledLimits`, for those of the chosen that are of one zone."""
        local = np.flatnonzero(chosen & (self.zone >= 0))
        local = local[np.argsort(self.zone[local], kind="stable")]
        slots = np.arange(len(local)) - np.searchsorted(self.zone[local], self.zone[local])
        limits = np.full((n_zones, slots.max(initial=-1) + 1), -1)
        limits[self.zone[local], slots] = local
        return limits, np.where(limits >= 0, np.arange(limits.size).reshape(limits.shape), -1)

    def joint_slots(self, chosen: Mask, n_zones: int) -> tuple[Positions, Positions]:
        """The same for the others. Each takes the first slot that is free in all of its zones."""
        joint = np.flatnonzero(chosen & (self.zone < 0))
        occupants = np.full((n_zones, len(joint)), -1)
        for n, k in enumerate(joint):
            cells = [(m.indices[m.indptr[k] : m.indptr[k + 1]], m.shape[1]) for m in self.weights]
            zones = np.unique(np.concatenate([own // (width // n_zones) for own, width in cells]))
            occupants[zones, (occupants[zones] < 0).all(axis=0).argmax()] = n
        return joint, occupants[:, (occupants >= 0).any(axis=0)]


@dataclass(frozen=True, eq=False)
class ScaledLimits:
    """Limits that can bind, laid out zone by zone. Those that share a slot have no zone in common.

    The limits of single zones have prices [zone, slot]. Joint limits, of several zones, have one price each.
    """

    limits: Positions  # like the prices: positions among `Limits`, or -1 for an unused slot
    room: Array  # like the prices
    equality: Mask  # like the prices
    occupants: Positions  # [zone, slot]: the position among the prices of the limit there, or -1
    per_unit: Array  # [zone, slot, type x supplier], where demolition is the last supplier
    per_agent: Array  # [zone, slot, type x agent]; empty unless some limit weighs agents

    @property
    def weighs_agents(self) -> bool:
        return self.per_agent.size > 0

    @cached_property
    def _places(self) -> sparse.csr_array:
        """[zone x slot, price]."""
        places = np.flatnonzero(self.occupants >= 0)
        entries = np.ones(len(places)), (places, self.occupants.flat[places])
        return sparse.csr_array(entries, (self.occupants.size, self.room.size))

    @cached_property
    def _sums(self) -> sparse.csc_array:
        return self._places.T

    def loosened(self, room: Array) -> Self:
        """With this `room` added, by position among `Limits`."""
        return replace(self, room=self.room + room[self.limits] * (self.limits >= 0))

    def by_limit(self, values: Array) -> Array:
        """Values [zone, slot], added up like the prices."""
        return values if self.room.ndim == 2 else product(self._sums, values.reshape(-1))

    @cached_property
    def _sides(self) -> list[list[Array]]:
        """The positive weights on units and on agents, and then the negative ones with their sign turned."""
        weights = self.per_unit, self.per_agent
        return [[np.maximum(sign * one, 0) for one in weights] for sign in (1, -1)]

    def slack(self, *quantities: Array) -> Array:
        """ln(allowed / used), which is almost linear in the shadow price. Each side is made positive.

        The `quantities` are the units that are built or pulled down, and then the agents if it weighs any.
        """
        totals = [np.maximum(-self.room, 0) + TINY, np.maximum(self.room, 0) + TINY]
        for n, side in enumerate(self._sides):
            for weights, values in zip(side, quantities, strict=False):
                if constant(weights).any():
                    in_slots = (weights @ values.reshape(len(values), -1, 1)).reshape(self.occupants.shape)
                    totals[n] = totals[n] + self.by_limit(in_slots)
        return np.log(totals[1]) - np.log(totals[0])

    def charges(self, prices: Array, weights: Array) -> Array:
        """What is paid by the `weights` `per_unit` or `per_agent`, [zone, 1, type x supplier or agent]."""
        if self.room.ndim == 1:
            prices = product(self._places, prices).reshape(self.occupants.shape)
        return with_axis(prices, 1) @ weights


@dataclass(frozen=True, eq=False)
class Compliance:
    """How a city stands with its regulations. All are by regulation."""

    used: Array
    error: Array  # the standard error of `used`, where units are known only from the sample
    slack: Array
    size: Array  # what the slack is small or large against

    @classmethod
    def of(cls, data: LandData, units: Array, variance: Array | float = 0.0) -> "Compliance":
        """Of these `units` [zone, type], and those of stayers."""
        rules, standing = data.regulations, (data.standing - data.stock + units).ravel()
        used, gross = rules.weights @ standing, abs(rules.weights) @ standing
        error = np.sqrt(rules.weights**2 @ np.broadcast_to(variance, units.shape).ravel())
        return cls(used, error, rules.sign * (rules.limit - used), (np.abs(rules.limit) + gross) / 2)

    @property
    def broken(self) -> Mask:
        return self.slack < -TIGHT * self.size - DOUBT * self.error

    @property
    def tight(self) -> Mask:
        return self.slack <= TIGHT * self.size

    @property
    def may_bind(self) -> Mask:
        return self.slack <= NEARLY_FULL * self.size + DOUBT * self.error
