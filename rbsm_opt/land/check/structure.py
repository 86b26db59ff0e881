"""Who may bid where, what can be built, and which submarkets there are, worked out anew from the input."""

import numpy as np
from scipy import sparse

from rbsm_opt.land.inputs.data import Array, LandData, Mask, Positions, RentLevel

ROUNDING = 1e-10  # two totals that differ by less than this part of them are equal


class Restrictions:
    """Regulations, then quotas: `per_unit @ S + per_agent @ N <= room`. A minimum has its signs turned."""

    def __init__(self, data: LandData) -> None:
        rules, quotas = data.regulations, data.quotas
        standing = (data.stock if data.stayers is None else data.stock + data.stayers.sum(axis=2)).ravel()
        signed = sparse.diags_array(rules.sign) @ rules.weights
        by_supplier = sparse.kron(signed, np.ones((1, len(data.suppliers))), format="csr")
        nobody = sparse.csr_array((len(rules.limit), data.allowed.size))
        self.per_unit = sparse.vstack([by_supplier, *(quota.per_unit for quota in quotas)], format="csr")
        self.per_agent = sparse.vstack([nobody, *(quota.per_agent for quota in quotas)], format="csr")
        bounds = np.append(rules.sign * rules.limit, [quota.limit for quota in quotas])
        taken = np.append(signed @ standing, np.zeros(len(quotas)))
        self.room = bounds - taken
        self.size = np.abs(bounds) + np.append(abs(signed) @ standing, np.zeros(len(quotas)))
        self.full = np.abs(self.room) <= ROUNDING * np.abs(bounds)
        self.equality = np.array([False] * len(rules.limit) + [quota.equality for quota in quotas], bool)

    def heaviest(self, sign: int, offers: Mask, bids: Mask) -> Array:
        """Each limit's largest weight of this sign on these offers and bids, or 0."""
        largest = np.zeros(len(self.room))
        for weights, cells in ((self.per_unit, offers), (self.per_agent, bids)):
            rows = np.arange(len(largest)).repeat(np.diff(weights.indptr))
            np.maximum.at(largest, rows, sign * weights.data * cells.ravel()[weights.indices])
        return largest


class MarketStructure:
    """The masks and submarkets that the conditions refer to."""

    def __init__(self, data: LandData) -> None:
        self.data, self.limits = data, Restrictions(data)
        may_bid = data.allowed & (data.counts > 0)
        in_business = np.ones(len(data.suppliers), bool) if data.shares is None else data.shares > 0
        wanted = np.any(may_bid, axis=2, keepdims=True) & in_business & (data.sizes > 0)[..., None]
        self.closing, offers, bids = _without_room(self.limits, wanted, may_bid)

        # A submarket builds what it lacks, or under free entry what pays.
        # Options that then stay unbuilt no longer link their bidders.
        has_bidders = np.any(bids, axis=2)
        stocked = has_bidders & (data.stock > 0)
        agents, options, lack = _submarkets(data, bids, stocked | has_bidders & offers.any(axis=2))
        self.short = (lack[agents] > 0) & (not data.free_entry)  # [agent]
        self.offers = offers & (has_bidders if data.free_entry else lack[options] > 0)[..., None]
        self.new_total = float(lack[lack > 0].sum())
        self.traded = stocked | self.offers.any(axis=2)
        self.bids = bids & self.traded[..., None]
        if not data.free_entry and (lack[:-1] <= 0).any():
            agents, options, lack = _submarkets(data, bids, self.traded)
            wanted = wanted & np.any(may_bid[..., self.short], axis=2, keepdims=True)
        self.submarket_of_agent, self.submarket_of_option, self.lack = agents, options, lack
        self.surplus = self.traded & (data.free_entry | (lack[options] < 0))  # units may stay empty
        self.must_close = self.closing & (self.limits.heaviest(1, wanted, may_bid) > 0)

    def rent_levels(self) -> list[tuple[Mask, RentLevel | None]]:
        """Each submarket's options if their rents have a free constant, and the rule that fixes it, if any.

        Reserve rents or free entry fix rents without a rule.
        """
        supplied = self.submarket_of_option[self.offers.any(axis=2)]
        balanced = np.setdiff1d(np.flatnonzero(self.lack[:-1] == 0), supplied)
        levels = []
        for part in np.union1d(self.submarket_of_agent[self.short], balanced):
            agents, options = self.submarket_of_agent == part, self.submarket_of_option == part
            own, general = [], []
            for rule in self.data.rent_levels:
                if rule.option is None and rule.agent is None:
                    general.append(rule)
                elif options[rule.option] if rule.option is not None else agents[rule.agent]:
                    own.append(rule)
            rules: list[RentLevel | None] = [*(own or general)]
            levels += [(options, rule) for rule in rules or [None]]
        return levels


def _without_room(limits: Restrictions, offers: Mask, bids: Mask) -> tuple[Mask, Mask, Mask]:
    """A full limit that nothing can relieve rules out all that it weighs. Returns those, and what is left."""
    closing = np.zeros(len(limits.room), bool)
    while limits.full.any():
        closes = (
            limits.full & (limits.heaviest(1, offers, bids) > 0) & (limits.heaviest(-1, offers, bids) == 0)
        )
        if not closes.any():
            break
        closing |= closes
        offers = offers & (closes @ abs(limits.per_unit) == 0).reshape(offers.shape)
        bids = bids & (closes @ abs(limits.per_agent) == 0).reshape(bids.shape)
    return closing, offers, bids


def _submarkets(data: LandData, bids: Mask, options: Mask) -> tuple[Positions, Positions, Array]:
    """Follow bids from each cluster to options and back, until nobody new is reached.

    Returns each agent's and each option's submarket, and each submarket's agents less its stock. Empty
    clusters and other options are in the last submarket, which lacks nothing.
    """
    of_agent, of_option = np.full(len(data.counts), -1), np.full(options.shape, -1)
    lack: list[float] = []
    while (left := (of_agent < 0) & (data.counts > 0)).any():
        agents = reached = np.arange(len(left)) == left.argmax()
        places = np.zeros(options.shape, bool)
        while reached.any():
            places |= options & bids[..., reached].any(axis=2)
            reached = bids[places].any(axis=0) & ~agents
            agents = agents | reached
            if (agents >= left).all():  # everyone is reached, so the rest of the options are theirs
                places = options & (of_option < 0)
                break
        of_agent[agents], of_option[places] = len(lack), len(lack)
        demand, stock = data.counts[agents].sum(), data.stock[places].sum()
        lack.append(0.0 if abs(demand - stock) <= ROUNDING * demand else demand - stock)
    return of_agent, of_option, np.array([*lack, 0.0])
