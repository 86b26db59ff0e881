"""The market as every formulation sees it: free of units, and with its constants taken out.

Bids and rents are multiplied by mu, costs and shadow prices by lambda, and counts are divided so that the
average option holds one unit. Each cluster's mean bid and each attribute's city mean are removed. So the
currency, the size of the city and a shift in all bids never reach a solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq

from rbsm_opt.land.arithmetic import joined, quietly
from rbsm_opt.land.auction import auction
from rbsm_opt.land.data import Array, Cutoffs, LandData, Mask, Positions
from rbsm_opt.land.limits import ScaledLimits
from rbsm_opt.land.mechanisms.attachment import Nests
from rbsm_opt.land.mechanisms.demolition import Clearance
from rbsm_opt.land.mechanisms.migration import Mobility
from rbsm_opt.land.mechanisms.neighbours import Neighbourhoods, require_logarithms
from rbsm_opt.land.mechanisms.rent_caps import ScaledCaps
from rbsm_opt.land.mechanisms.rising_costs import RisingCosts
from rbsm_opt.land.submarkets import Layout, RentGroup, rent_groups
from rbsm_opt.land.terms import Terms

FAR = 100.0  # a scaled bid or profit this far below the best one never matters
Live = Positions | slice  # the clusters that are not empty
Choose = Callable[[str, Any], Any]  # the unit or origin of this name: the one proposed, unless it is settled


@dataclass(frozen=True, eq=False)
class Scaling:
    """What leads back to the user's units. Rents and levels are still without their groups' b3."""

    unit: float  # dwellings in one scaled unit
    agents: Positions  # the clusters that are not empty
    rent_origin: Array  # [zone, type]: the money at a scaled rent of 0
    level_origin: Array  # [agent]
    attribute_scale: Array  # [attribute]
    heaviest: Array  # [limit]: the weight that was scaled to 1
    chosen: dict[str, Any]  # every unit and origin that depends on the data


@dataclass(frozen=True, eq=False)
class Economy:
    data: LandData
    layout: Layout
    rent_groups: list[RentGroup]
    scaling: Scaling
    counts: Array  # [agent]
    bids: Array  # [zone, type, agent]; -inf where barred
    tastes: Array  # [agent, attribute]
    reserve: Array | None  # [zone, type]: the bid of staying empty, or -inf
    anchor: Positions  # [agent]: the cluster whose level is 0 in its submarket or in all that build, or -1
    ratio: float  # lambda / mu
    stock: Array  # [zone, type]
    costs: Array  # [zone, type, supplier]; inf where nothing can be built
    members: Array  # [supplier, group]: suppliers in a group share one rho
    totals: Array  # [group]: new units
    terms: Terms
    neighbourhoods: Neighbourhoods
    zone_limits: ScaledLimits
    joint_limits: ScaledLimits
    cutoffs: Cutoffs | None
    nests: Nests | None
    mobility: Mobility
    cost_slopes: Array | None  # [zone, type]
    clearance: Clearance | None
    caps: ScaledCaps | None
    holds_nests: bool = False  # whether the nests' shares stand still, wherever a point has them
    spill: Array | None = None  # spillovers that stand still, in the place of those that other zones make
    given_terms: Array | None = None  # the same for the mechanisms' terms
    inertia: float = 0.0  # the weight of `lagged` in attributes and terms; 1 freezes them
    lagged: tuple[Array, Array] | tuple[float, float] = (0.0, 0.0)

    @property
    def holds_terms(self) -> bool:
        """Whether the terms, if there are any, stand still whatever the city does."""
        return not self.terms.width or self.inertia == 1 or self.given_terms is not None

    @property
    def has_spillovers(self) -> bool:
        """Whether the attributes of one zone answer to what happens in another."""
        return bool(self.neighbourhoods.reaches) and self.spill is None and self.inertia < 1

    @property
    def holds_rents(self) -> bool:
        """Whether the rules for the level of rents are among the conditions."""
        return self.cutoffs is not None and bool(self.rent_groups)

    @cached_property
    def rent_members(self) -> Array:
        """[agent, rent group]: 1 where the group's rule is among the conditions."""
        return 1.0 * np.transpose([g.agents[self.scaling.agents] & (not g.neutral) for g in self.rent_groups])

    @property
    def has_feedback(self) -> bool:
        return bool(self.tastes.size or self.terms.width)

    @cached_property
    def directions(self) -> Array:
        """What one unit of each supplier adds to an option: 1, and -1 for demolition, which comes last."""
        return np.append(np.ones(self.costs.shape[2]), [-1.0] * (self.clearance is not None))

    def for_builders(self, values: Array) -> Array:
        """Values that broadcast to the costs, with 0 for demolition."""
        if self.clearance is None:
            return values
        return joined([values + np.zeros(self.costs.shape), np.zeros((*self.stock.shape, 1))], axis=2)

    def softened(self, sharpness: float) -> Self:
        """An easier market: as `sharpness` falls from 1, choices blur, lambda nears mu and caps lift."""
        return replace(
            self,
            bids=sharpness * self.bids,
            tastes=sharpness * self.tastes,
            costs=sharpness * self.costs,
            reserve=None if self.reserve is None else sharpness * self.reserve,
            cutoffs=self.cutoffs
            and Cutoffs(sharpness * self.cutoffs.ceilings, _towards_one(self.cutoffs.softness, sharpness)),
            ratio=_towards_one(self.ratio, sharpness),
            caps=self.caps and replace(self.caps, rents=sharpness * self.caps.rents + (1 / sharpness - 1)),
        )

    def lagging(self, inertia: float, attributes: Array, terms: Array) -> Self:
        """The same market with its feedback drawn towards these values, as with the lags of section 3.1."""
        return replace(self, inertia=inertia, lagged=(attributes, terms))

    def with_policy(self, subsidies: Array, construction_subsidies: Array, limits: Array) -> Self:
        """The market with these added, in the user's units. autograd can trace it."""
        data, live = self.data.with_policy(subsidies, construction_subsidies, limits), self.scaling.agents
        room = limits * (data.regulations.sign / self.scaling.heaviest / self.scaling.unit)
        zone, joint = self.zone_limits.loosened(room), self.joint_limits.loosened(room)
        on_bids = data.mu * (subsidies if len(live) == len(data.agents) else subsidies[..., live])
        bids, cutoffs = self.bids + on_bids, self.cutoffs and self.cutoffs.raised(on_bids)
        costs = self.costs - data.lambda_ * construction_subsidies
        return replace(
            self, data=data, bids=bids, costs=costs, cutoffs=cutoffs, zone_limits=zone, joint_limits=joint
        )

    def after_inertia(self, value: Any, lagged: Any) -> Any:
        return (1 - self.inertia) * value + self.inertia * lagged if self.inertia else value

    def rents(self, scaled: Array) -> Array:
        """In money, without b3."""
        return scaled / self.data.mu + self.scaling.rent_origin

    def levels(self, scaled: Array) -> Array:
        """In money, without b3, for the clusters that are not empty."""
        return (scaled - self.mobility.growth(scaled)) / self.data.mu + self.scaling.level_origin

    def attributes(self, scaled: Array) -> Array:
        """In the user's units."""
        return (scaled + self.neighbourhoods.origin) * self.scaling.attribute_scale


def _towards_one(value: float, sharpness: float) -> float:
    return float(np.clip(1.0, sharpness * value, value / sharpness))


def economy_of(data: LandData, layout: Layout, like: Scaling | None = None) -> Economy:
    """Scaled `like` another market of the same layout, it is a smooth function of the data."""
    chosen = dict(like.chosen) if like else {}
    choose: Choose = chosen.setdefault
    agents, groups = np.flatnonzero(data.counts > 0), rent_groups(data, layout)
    live = slice(None) if len(agents) == len(data.counts) else agents  # a slice copies nothing
    unit = choose("unit", data.counts.sum() / layout.active.sum())
    neighbourhoods, attribute_scale = _neighbourhoods(data, layout, agents, unit, choose)
    tastes = data.mu * data.attributes.tastes[live] * attribute_scale
    counts, stock, ratio = data.counts[live] / unit, data.stock * layout.active / unit, data.lambda_ / data.mu
    bids, centre = _centred_bids(data, layout, live, choose)
    members, totals = _supplier_groups(data, layout)
    costs = _centred_costs(data, layout, members, choose) + data.free_entry * np.log(unit)

    # Each submarket's rents are measured from an origin, which is mu times money. It is the reserve rent;
    # under free entry, the rent that would clear the market; with cutoffs, that which meets the rule.
    offset, units = (np.log(unit) + np.euler_gamma) / data.mu, float(layout.active.sum())
    reserves = np.where(layout.has_vacancies, data.mu * data.reserves, -np.inf)
    origin, anchor = _in_submarkets(layout, reserves, data.mu * offset), np.full(len(agents), -1)
    if data.free_entry or data.cutoffs is not None:
        logsums = auction(bids + np.log(counts)).rents
    if data.free_entry:
        origin = _in_submarkets(layout, -np.logaddexp.reduce(-costs, axis=2) / ratio, origin)
        offered = logsums + origin[layout.option_submarket]
        log_new = np.logaddexp.reduce(ratio * np.logaddexp(offered, reserves)[..., None] - costs, axis=2)
        demand = np.bincount(layout.submarket[live], counts, len(origin))
        shifts = clearing_shifts(layout, demand, stock, log_new, offered, reserves, ratio)
        origin = choose("origin", origin + shifts).copy()
        costs -= ratio * origin[layout.option_submarket][..., None]
        rents = np.logaddexp(logsums, reserves - origin[layout.option_submarket])
        units = max(units, np.exp(ratio * rents[..., None] - costs).sum())  # many may be built in vain
    for group in groups:
        if data.cutoffs is None:
            builds = layout.builds[layout.submarket[live]]  # rho leaves these only one constant among them
            tied = builds if builds[group.agents[live]].any() else group.agents[live]
            anchor[tied] = np.argmax(data.counts[live] * tied)
        else:
            gap = group.gap(logsums / data.mu, 1.0 * layout.active)
            origin[layout.submarket[group.agents]] = data.mu * gap

    origin, anchor, units = choose("rents", (origin, anchor, units))
    of_options = origin[layout.option_submarket]
    if cutoffs := data.cutoffs:
        ceilings = data.mu * cutoffs.raised(data.subsidies).ceilings[..., live] - of_options[..., None]
        cutoffs = Cutoffs(ceilings, data.mu * cutoffs.softness)
    of_agents = origin[layout.submarket[live]] - tastes @ neighbourhoods.origin
    level_origin = of_agents / data.mu - offset - centre
    zone_limits, joint_limits, heaviest = _scaled_limits(data, layout, unit, units, choose)
    rising = RisingCosts.of(data)
    return Economy(
        data=data,
        layout=layout,
        rent_groups=groups,
        scaling=Scaling(unit, agents, of_options / data.mu, level_origin, attribute_scale, heaviest, chosen),
        counts=counts,
        bids=bids,
        tastes=tastes,
        reserve=reserves - of_options if layout.has_vacancies.any() else None,
        anchor=anchor,
        ratio=ratio,
        stock=stock,
        costs=costs,
        members=members,
        totals=totals / unit,
        terms=Terms.of(data, layout),
        neighbourhoods=neighbourhoods,
        zone_limits=zone_limits,
        joint_limits=joint_limits,
        cutoffs=cutoffs,
        nests=Nests.of(data, agents, bids, layout.active, unit),
        mobility=Mobility.of(data, agents, level_origin),
        cost_slopes=data.lambda_ * unit * rising.slopes if rising else None,
        clearance=Clearance.of(data, layout.active, of_options / data.mu),
        caps=ScaledCaps.of(data, layout.active, of_options / data.mu),
    )


def _centred_bids(data: LandData, layout: Layout, live: Live, choose: Choose) -> tuple[Array, Array]:
    """mu times each bid's excess over its cluster's typical one, and that typical bid."""
    bids = data.bids[..., live] + data.subsidies[..., live]
    bidding, by_option = layout.may_bid[..., live], (layout.active.size, -1)
    centre = choose("bids", _typical(bids.reshape(by_option), bidding.reshape(by_option), FAR / data.mu))
    bids -= centre
    bids *= data.mu
    if not bidding.all():
        bids[~bidding] = -np.inf
        bids[~layout.active] = 0.0  # any finite bid will do where there are no units
    return bids, centre


@np.errstate(divide="ignore")
def _centred_costs(data: LandData, layout: Layout, members: Array, choose: Choose) -> Array:
    """lambda times costs and taxes, less ln size. rho takes up what is common to a group of suppliers."""
    costs = data.lambda_ * (data.costs - data.construction_subsidies + data.owner_taxes[..., None])
    costs -= np.log(data.sizes)[..., None]
    costs[~layout.buildable] = np.inf
    for n, member in enumerate(members.T):
        offers = layout.buildable & (member > 0)
        costs += member * choose(f"costs {n}", _typical(-costs.reshape(-1, 1), offers.reshape(-1, 1), FAR))
    return costs


def _typical(values: Array, counted: Mask, reach: float) -> Array:
    """Each column's mean over the counted rows, unmoved by a prohibitive value such as a bid of -1e9."""
    if counted.all() and np.ptp(values) <= reach:  # as is usual, and quicker
        return values.mean(axis=0)
    near = counted & (values >= values.max(axis=0, where=counted, initial=-np.inf) - reach)
    return values.sum(axis=0, where=near) / np.count_nonzero(near, axis=0)


def _in_submarkets(layout: Layout, values: Array, otherwise: Array | float) -> Array:
    """Each submarket's median of the finite `values` [zone, type]."""
    medians = otherwise * np.ones(len(layout.shortage))
    for part in np.unique(layout.option_submarket[np.isfinite(values)]):
        medians[part] = np.median(values[np.isfinite(values) & (layout.option_submarket == part)])
    return medians


def _supplier_groups(data: LandData, layout: Layout) -> tuple[Array, Array]:
    n = len(data.suppliers)
    if data.free_entry or not layout.builds.any():
        return np.zeros((n, 0)), np.zeros(0)
    if data.shares is None:
        return np.ones((n, 1)), np.array([layout.new_total])
    return np.eye(n)[:, data.shares > 0], data.shares[data.shares > 0] * layout.new_total


def _neighbourhoods(
    data: LandData, layout: Layout, agents: Positions, unit: float, choose: Choose
) -> tuple[Neighbourhoods, Array]:
    """Each attribute is scaled so that neither it nor its effect on a bid spreads much beyond 1."""
    require_logarithms(data, layout.may_bid, layout.active)
    reaches = list(data.attributes.reaches)
    for m, reach in enumerate(reaches):
        if reach and (nearest := choose(f"travel {m}", own := reach.nearest.copy())) is not own:
            reaches[m] = replace(reach, unit=nearest)
    data = replace(data, attributes=replace(data.attributes, reaches=tuple(reaches)))
    hoods = Neighbourhoods.of(data, data.stock * ~layout.active)
    n, of_agents, of_options = len(hoods.is_mean), hoods.of_agents[agents], hoods.of_options[layout.active]
    sums = data.counts[agents] @ of_agents / data.counts.sum() + of_options.mean(axis=0)
    mean = sums[:n] / np.where(sums[n:] > 0, sums[n:], 1.0)
    spread = np.maximum(np.abs(of_agents).max(axis=0), np.abs(of_options).max(axis=0))[:n]
    zone_size = np.where(hoods.is_mean, 1.0, data.counts.sum() / layout.active.any(axis=1).sum())
    for m, reach in enumerate(data.attributes.reaches):
        if reach is not None and not hoods.is_mean[m]:
            zones = reach.spread(layout.active.max(axis=1))
            zone_size[m] *= (zones if hoods.is_log[m] else zones * np.exp(reach.log_largest)).mean() or 1.0
    size = np.where(spread > 0, spread, 1.0) * zone_size
    pull = data.mu * np.abs(data.attributes.tastes[agents]).max(axis=0)
    scale = np.where(hoods.is_log, 1.0, size)
    scale /= np.maximum(1.0, pull * scale)
    size = np.where(hoods.is_log, size, scale)  # what the ratio of the sums is divided by
    logs = np.log(np.where(mean > 0, mean * zone_size, 1.0)) + hoods.log_unit.mean(axis=0)
    origin = np.where(hoods.is_log, logs, mean * zone_size) / scale
    size, scale, origin = choose("attributes", (size, scale, origin))
    factor = np.append(np.where(hoods.is_mean, 1.0, unit) / size, np.ones(n))
    return replace(
        hoods,
        of_agents=of_agents * factor,
        of_options=hoods.of_options * factor,
        typical=hoods.typical / size,
        origin=origin,
        log_unit=hoods.log_unit + hoods.is_log * np.log(size),
        log_gain=1 / scale,
        off_market=hoods.off_market / unit,
        off_market_mean=hoods.off_market_mean * factor,
    ), scale


def _scaled_limits(
    data: LandData, layout: Layout, unit: float, units: float, choose: Choose
) -> tuple[ScaledLimits, ScaledLimits, Array]:
    """The limits that can bind: those of one zone, the joint ones, and each limit's heaviest weight."""
    limits, live, (n_zones, n_types) = layout.limits, data.counts > 0, layout.active.shape
    positive, negative = limits.extreme_weights(layout.buildable, layout.may_bid)
    can_bind = ((positive > 0) | (negative > 0) & ((limits.room < 0) | limits.equality)) & ~limits.implied
    heaviest = choose("weights", np.where(can_bind, np.maximum(positive, negative), 1.0))
    room = np.minimum(limits.room / heaviest / unit, 100.0 * units)  # 100 cities never bind

    def scaled(chosen: Positions, occupants: Positions) -> ScaledLimits:
        n_slots, at = occupants.shape[1], np.append(chosen, -1)[occupants]
        in_slot = np.zeros((n_slots, len(room) + 1))  # the last is for unused slots
        in_slot[np.arange(n_slots), at] = 1 / np.append(heaviest, 1.0)[at]

        def weights(matrix: Any) -> Array:
            """[zone, slot, type, supplier or agent]. Limits that share a slot have no zone in common."""
            shape = n_slots, n_zones, n_types, matrix.shape[1] // data.stock.size
            return (in_slot[:, :-1] @ matrix).reshape(shape).swapaxes(0, 1)

        per_unit, per_agent = weights(limits.per_unit), np.zeros((*at.shape, n_types, 0))
        if data.at_risk is not None:
            per_unit = np.concatenate([per_unit, weights(limits.per_gone)], axis=3)
        if np.append(np.diff(limits.per_agent.indptr), 0)[at].any():
            per_agent = (weights(limits.per_agent) * layout.may_bid[:, None])[..., live]
        left, equality = np.append(room, 1.0)[chosen], np.append(limits.equality, False)[chosen]
        flat = (one.reshape(*at.shape, n_types * one.shape[3]).copy() for one in (per_unit, per_agent))
        return ScaledLimits(chosen, left, equality, occupants, *flat)

    local, joint = limits.slots_of_zones(can_bind, n_zones), limits.joint_slots(can_bind, n_zones)
    return scaled(*local), scaled(*joint), heaviest


@quietly
def clearing_shifts(
    layout: Layout,
    demand: Array,
    stock: Array,
    log_new: Array,
    bids: Array,
    reserve: Array | None,
    ratio: float,
) -> Array:
    """The rise in all bids of each submarket at which its `demand` is housed, under free entry.

    Without the rise, `bids` is the logsum of the agents' bids and `log_new` is ln S, both [zone, type]. Where
    no rise would do, it is 0.
    """
    rents = bids if reserve is None else np.logaddexp(bids, reserve)
    let, empty = bids - rents, (-np.inf if reserve is None else reserve) - rents  # logarithms of shares

    def excess(shift: float, where: Mask, agents: float) -> float:
        rise = np.logaddexp(let[where] + shift, empty[where])
        units = np.logaddexp(np.log(stock[where]), log_new[where] + ratio * rise)
        return float(np.logaddexp.reduce(units + let[where] + shift - rise) - np.log(agents))

    shifts = np.zeros(len(demand))
    for part, agents in enumerate(demand):
        given = layout.option_submarket == part, agents
        for reach in 4.0, 64.0, 1e4, 1e9:
            if excess(-reach, *given) < 0 < excess(reach, *given):
                shifts[part] = brentq(excess, -reach, reach, given, xtol=1e-13, disp=False)
                break
    return shifts
