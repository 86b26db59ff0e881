"""Regulations and users' constraints in one form: weighted new units and located agents <= room."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rbsm_opt.land.data import Array, LandData, Mask, Positions

ROUNDING = 1e-10  # a relative difference between two totals that we put down to rounding


@dataclass(frozen=True, eq=False)
class Limits:
    """The regulations, then the quotas. A minimum is a maximum with its signs turned."""

    on_new: sparse.csr_array  # [limit, zone x type x supplier]
    on_located: dict[int, Array]  # limit -> [zone, type, agent], for the few that weigh agents
    room: Array  # what standing units leave of the limit
    equality: Mask
    implied: Mask  # see `Quota`
    zone: Positions  # -1 where the limit is not of one zone

    def extreme_weights(self, buildable: Mask, bidding: Mask) -> tuple[Array, Array]:
        """Each limit's largest positive and largest negative weight on what can vary, both >= 0."""
        extremes = np.zeros((2, len(self.room)))
        weights = self.on_new.data * buildable.ravel()[self.on_new.indices]
        np.maximum.at(extremes[0], self.rows, weights)
        np.maximum.at(extremes[1], self.rows, -weights)
        for k, on_located in self.on_located.items():
            weights = on_located * bidding
            extremes[:, k] = np.maximum(extremes[:, k], [weights.max(), -weights.min()])
        return extremes[0], extremes[1]

    @property
    def rows(self) -> Positions:
        """The limit of each entry of `on_new`."""
        return np.arange(len(self.room)).repeat(np.diff(self.on_new.indptr))


def limits_of(data: LandData) -> Limits:
    rules, quotas, n = data.regulations, data.quotas, len(data.suppliers)
    weights = rules.weights
    signed = weights.data * rules.sign.repeat(np.diff(weights.indptr))
    columns = (weights.indices[:, None] * n + np.arange(n)).ravel()
    on_new = sparse.csr_array(
        (signed.repeat(n), columns, weights.indptr * n), shape=(len(rules.limit), data.costs.size)
    )
    if quotas:
        extra = sparse.csr_array(np.array([quota.on_new.ravel() for quota in quotas]))
        on_new = sparse.vstack([on_new, extra], format="csr")
    room = rules.sign * (rules.limit - weights @ data.standing.ravel())
    room[np.abs(room) <= ROUNDING * np.abs(rules.limit)] = 0.0
    return Limits(
        on_new=on_new,
        on_located={k: q.on_located for k, q in enumerate(quotas, len(room)) if q.on_located is not None},
        room=np.concatenate([room, [quota.limit for quota in quotas]]),
        equality=np.array([False] * len(room) + [quota.equality for quota in quotas], bool),
        implied=np.array([False] * len(room) + [quota.implied for quota in quotas], bool),
        zone=np.concatenate([rules.zone, np.full(len(quotas), -1)]).astype(np.intp),
    )


def limit_label(data: LandData, k: int | np.integer) -> tuple[str, str]:
    """The name and zone of limit `k`."""
    n = len(data.regulations.limit)
    return data.regulations.index[k] if k < n else (data.quotas[k - n].name, "")


def describe_limit(data: LandData, k: int | np.integer) -> str:
    name, zone = limit_label(data, k)
    if k >= len(data.regulations.limit):
        return f"the constraint '{name}'"
    return f"'{name}' in '{zone}'" if zone else f"'{name}' in the whole city"
