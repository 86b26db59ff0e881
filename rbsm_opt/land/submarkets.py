"""The shape of a market: who bids where, what can be built, and what fixes the level of each part's rents.

The auction leaves a constant b3 free in each submarket's levels and rents, unless vacancies or free entry fix
it, since suppliers build what it lacks at any level. A rule then does (Martínez and Henríquez, eq. 14, 15):

    sum U r / sum U = mean (sum U / at_units) ^ (1 / elasticity),      or for one option  r[v, i] = rent

Without a rule the mean is 0. Solvers work without b3, and it is added to their answer. Where bidders drop out
at some rent the level is not neutral, and the rule is one of the solvers' conditions.

An agent without a submarket bids on everything, and one with a submarket also on options that have none. A
`mean` without `agent` holds in each submarket that has no other rule, of which at most one may build.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array, LandData, Mask, Positions, RentLevel
from rbsm_opt.land.limits import ROUNDING, Limits
from rbsm_opt.words import amount, names

OR_FREE_ENTRY = 'or set entry = "free" under [supply].'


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
    adjusts: Mask  # [submarket]: its agents or its stock answer to rents, by migration or demolition

    @cached_property
    def may_bid(self) -> Mask:
        """[zone, type, agent]: `bidding`, on the options that are `active`."""
        return self.bidding & self.active[..., None]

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
    has_offers = np.isin(np.arange(len(shortage)), of_option[buildable.any(axis=2)])
    builds = has_offers if data.free_entry else shortage > 0
    building = (submarket >= 0) & builds[submarket]
    buildable = buildable & ((of_option >= 0) & builds[of_option])[..., None]
    active = stocked | buildable.any(axis=2)
    if not (data.free_entry or builds.all()):  # an option that stays unbuilt links nobody
        wanted = wanted & data.allowed[..., building].any(axis=2, keepdims=True)
        submarket, of_option, shortage = _submarkets(data, bidding, active)
    builds = np.isin(np.arange(len(shortage)), submarket[building])
    closing &= limits.extreme_weights(wanted, data.allowed)[0] > 0
    empties = active & (data.reserves > -np.inf) & (data.free_entry | (shortage < 0)[of_option])
    adjusts = np.zeros(len(shortage) + 1, bool)  # the last is for what is in no submarket
    for parts, responds in (submarket, data.mobile), (of_option, data.at_risk):
        adjusts[[] if responds is None else parts[responds]] = True
    masks = closing, bidding, active, wanted, buildable
    return Layout(limits, *masks, submarket, of_option, shortage, builds, empties, adjusts[:-1])


def _close(limits: Limits, buildable: Mask, bidding: Mask) -> tuple[Mask, Mask, Mask]:
    """Rule out whatever a limit without room weighs: such a limit has no finite shadow price."""
    closing = np.zeros(len(limits.room), bool)
    while (limits.room == 0).any():
        positive, negative = limits.extreme_weights(buildable, bidding)
        found = (limits.room == 0) & (positive > 0) & (negative == 0) & (np.diff(limits.per_gone.indptr) == 0)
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


@dataclass(frozen=True, eq=False)
class RentGroup:
    """A submarket whose levels and rents have a free constant b3, and the rule that fixes it, if any."""

    agents: Mask
    options: Mask
    rule: RentLevel | None
    units: float  # in all, which is one for each agent
    neutral: bool  # whether b3 is added after solving

    def level(self, rents: Array, units: Array) -> Array:
        """The rent that the rule speaks of: that of its option, or the mean."""
        if self.rule is not None and self.rule.option is not None:
            return rents[self.rule.option]
        weights = units[self.options]
        total = self.units if units.dtype == object else weights.sum()  # a constant keeps algebra sparse
        return (rents[self.options] * weights).sum() / total

    def gap(self, rents: Array, units: Array) -> Array:
        """How far these rents fall short of the rule."""
        return (target(self.rule, self.units) if self.rule else 0.0) - self.level(rents, units)

    def reserves_exceed_rule(self, reserves: Array, units: Array) -> bool:
        """If so, a mean that other submarkets share cannot be meant for this one."""
        return bool(self.gap(np.where(units > 0, reserves, 0.0), units) < 0)


def target(rule: RentLevel, units: float) -> float:
    """The mean rent at which investors hold this many units."""
    if rule.supply_curve is None:
        return rule.rent
    at_units, elasticity = rule.supply_curve
    return rule.rent * (units / at_units) ** (1 / elasticity)


def rent_groups(data: LandData, layout: Layout) -> list[RentGroup]:
    """One for each submarket, unless its vacancies or free entry leave no constant free."""
    for rule in data.rent_levels:
        if rule.option is not None and not layout.active[rule.option]:
            option = f"'{data.types[rule.option[1]]}' in '{data.zones[rule.option[0]]}'"
            raise InputError(f"rent_level: {option} has no let units and so no rent. Name another.")
    free = np.where(layout.builds, not data.free_entry, (layout.shortage == 0) & ~layout.adjusts)
    dropping = layout.submarket[data.cutoffs.ceilings < np.inf if data.cutoffs else []]
    building = np.flatnonzero(free & layout.builds)
    held = np.intersect1d(building, dropping) if np.isin(building, dropping).any() else building[:1]
    groups = {}
    for part in [*np.flatnonzero(free & ~layout.builds), *building]:
        agents, options = layout.submarket == part, layout.option_submarket == part
        first, rules = data.agents[agents][0], _rules(data.rent_levels, agents, options)
        if len(rules) > 1:
            raise InputError(f"rent_level: {len(rules)} rules fix the rents that '{first}' pays. Keep one.")
        if data.cutoffs is not None and not rules:
            cause = f"the rents that '{first}' pays are relative, and a budget needs absolute rents"
            raise InputError(f"budget: {cause}. Give a rent_level, {OR_FREE_ENTRY}")
        neutral = data.cutoffs is None or (part in building and part not in held)
        groups[part] = RentGroup(agents, options, next(iter(rules), None), data.counts[agents].sum(), neutral)
    who, given = [data.agents[groups[p].agents][0] for p in building], [groups[p].rule for p in building]
    apart = f"{names(who)} are in separate submarkets that build"
    if len(held) > 1:
        cause = f"{apart}, and a rent_level can hold only one such submarket with budgets"
        raise InputError(f"budget: {cause}. Limit the budget with among, {OR_FREE_ENTRY}")
    if any(given) and (None in given or len(set(given)) < len(given)):
        remedy = f'Write a [[rent_level]] for each, with its mean and, say, agent = "{who[0]}"'
        cause = f"{apart}, and each needs a rent level of its own"
        raise InputError(f"rent_level: {cause}. {remedy}, {OR_FREE_ENTRY}")
    return list(groups.values())


def require_agreement(
    data: LandData, layout: Layout, groups: list[RentGroup], rents: Array, units: Array
) -> None:
    """Rules and reserve rents both speak of the level of rents, and must not contradict each other.

    Vacancies put rents at reserve - ln(vacant share) / mu, which has no bound as the last ones fill. Above a
    rule's level, fewer households would mean higher rents.
    """
    for group in groups:
        let = group.options & (units > 1e-9 * group.units) & (group.rule is not None)
        for z, v in np.argwhere(let & (rents < data.reserves)):
            rent = f"it puts '{data.types[v]}' in '{data.zones[z]}' at {amount(rents[z, v])}"
            cause = f"{rent}, below its reserve rent of {amount(data.reserves[z, v])}"
            raise InputError(f"rent_level: {cause}. Raise the one or lower the other, {OR_FREE_ENTRY}")
    idle = [rule for rule in data.rent_levels if rule not in [group.rule for group in groups]]
    for part in np.flatnonzero(layout.shortage < 0):
        agents, options = layout.submarket == part, layout.option_submarket == part
        for rule in _rules(data.rent_levels, agents, options):
            group = RentGroup(agents, options, rule, units[options].sum(), True)
            excess = -group.gap(rents, units)
            applies = rule in idle or not group.reserves_exceed_rule(data.reserves, units)
            if applies and data.mu * excess > 1e-8:
                raise InputError(
                    "rent_level: spare stock cannot raise rents, but the reserve rents put those of "
                    f"'{data.agents[agents][0]}' {amount(float(excess))} above this level. Lower the "
                    "reserve rents by more than that, or remove the rent_level. If it is meant for another "
                    "submarket, name a cluster of that one as its agent."
                )


def _rules(rules: Sequence[RentLevel], agents: Mask, options: Mask) -> list[RentLevel]:
    """Those that name a submarket's option or cluster, or else those that name none."""
    own = [r for r in rules if (options[r.option] if r.option else r.agent is not None and agents[r.agent])]
    return own or [r for r in rules if r.option is None and r.agent is None]
