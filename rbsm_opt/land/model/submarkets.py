"""The shape of a market: who bids where, what can be built, and which submarkets move together."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from rbsm_opt.land.inputs.data import Array, LandData, Mask, Positions
from rbsm_opt.land.model.regulations import ROUNDING, Limits


@dataclass(frozen=True, eq=False)
class Layout:
    """A submarket is a set of clusters and options that no bid links to the rest.

    One that is short of stock builds the difference, and one with too much has vacancies. Under free entry
    each builds wherever it can, and has vacancies wherever there is a reserve rent.
    """

    limits: Limits
    closing: Mask  # [limit]: it leaves no room at all, so what it weighs is ruled out before solving
    bidding: Mask  # [zone, type, agent]: allowed, and the cluster is not empty
    active: Mask  # [zone, type]: has bidders, and has or will have units
    wanted: Mask  # [zone, type, supplier]: could be built but for the limits
    buildable: Mask  # [zone, type, supplier]
    submarket: Positions  # [agent]; -1 for an empty cluster
    option_submarket: Positions  # [zone, type]; -1 unless active
    shortage: Array  # [submarket]: agents less stock
    builds: Mask  # [submarket]
    has_vacancies: Mask  # [zone, type]

    @property
    def new_total(self) -> float:
        return float(self.shortage[self.builds].clip(0).sum())


def layout_of(data: LandData) -> Layout:
    limits = Limits.of(data)
    bidding = data.allowed & (data.counts > 0)
    in_business = np.ones(len(data.suppliers), bool) if data.shares is None else data.shares > 0
    wanted = np.any(bidding, axis=2, keepdims=True) & in_business & (data.sizes > 0)[..., None]
    closing, buildable, bidding = _close(limits, wanted, bidding)

    has_bidders = bidding.any(axis=2)
    stocked = has_bidders & (data.stock > 0)
    submarket, of_option, shortage = _submarkets(data, bidding, stocked | buildable.any(axis=2) & has_bidders)
    builds = (
        np.isin(np.arange(len(shortage)), of_option[buildable.any(axis=2)])
        if data.free_entry
        else shortage > 0
    )
    building = (submarket >= 0) & builds[submarket]
    buildable = buildable & ((of_option >= 0) & builds[of_option])[..., None]
    active = stocked | buildable.any(axis=2)
    if not (data.free_entry or builds.all()):  # an option that stays unbuilt links nobody
        wanted = wanted & data.allowed[..., building].any(axis=2, keepdims=True)
        submarket, of_option, shortage = _submarkets(data, bidding, active)
    builds = np.isin(np.arange(len(shortage)), submarket[building])
    closing &= limits.extreme_weights(wanted, data.allowed)[0] > 0
    empties = active & (data.reserves > -np.inf) & (data.free_entry | (shortage < 0)[of_option])
    return Layout(
        limits, closing, bidding, active, wanted, buildable, submarket, of_option, shortage, builds, empties
    )


def _close(limits: Limits, buildable: Mask, bidding: Mask) -> tuple[Mask, Mask, Mask]:
    """Rule out whatever a limit without room weighs: such a limit has no finite shadow price."""
    closing = np.zeros(len(limits.room), bool)
    while (limits.room == 0).any():
        positive, negative = limits.extreme_weights(buildable, bidding)
        found = (limits.room == 0) & (positive > 0) & (negative == 0)
        if not found.any():
            break
        closing |= found
        buildable = buildable & (abs(limits.per_unit).T @ found == 0).reshape(buildable.shape)
        if limits.per_agent.nnz:
            bidding = bidding & (abs(limits.per_agent).T @ found == 0).reshape(bidding.shape)
    return closing, buildable, bidding


def _submarkets(data: LandData, bidding: Mask, options: Mask) -> tuple[Positions, Positions, Array]:
    """The submarket of each agent and of each of `options`, and each submarket's shortage of stock."""
    live = data.counts > 0
    bids = bidding[options][:, live]
    if len(bids) and bids.all(axis=1).any():
        parts = np.zeros(live.sum(), np.intp)
    else:
        parts = connected_components(bids.T.astype(np.float32) @ bids.astype(np.float32), directed=False)[1]
    submarket, of_option = np.full(len(live), -1), np.full(options.shape, -1)
    submarket[live], of_option[options] = parts, parts[bids.argmax(axis=1)]
    demand = np.bincount(parts, data.counts[live])
    shortage = demand - np.bincount(of_option[options], data.stock[options], len(demand))
    return submarket, of_option, np.where(np.abs(shortage) <= ROUNDING * demand, 0.0, shortage)
