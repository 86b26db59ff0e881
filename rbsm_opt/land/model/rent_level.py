"""The constant b3 in levels and rents, which the auction leaves free (Martínez and Henríquez, eq. 14 and 15).

    sum U r / sum U = mean (sum U / at_units) ^ (1 / elasticity),      or for one option  r[v, i] = rent

Each submarket has its own b3, since suppliers build what it lacks at any level of its rents. Without a rule
the mean is 0. Solvers work without b3, and it is added to their answer. Under budgets the level of rents is
not neutral, so the rule is one of their conditions, in the place of the anchor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import autograd.numpy as anp
import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land.inputs.data import Array, LandData, Mask, RentLevel
from rbsm_opt.land.model.submarkets import Layout
from rbsm_opt.words import amount, names

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Statement
    from rbsm_opt.land.numerics import Economy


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
    return float(rule.rent * (units / at_units) ** (1 / elasticity))


def rent_groups(data: LandData, layout: Layout) -> list[RentGroup]:
    """One for each submarket, unless its vacancies or free entry leave no constant free."""
    for rule in data.rent_levels:
        if rule.option is not None and not layout.active[rule.option]:
            zone, kind = data.zones[rule.option[0]], data.types[rule.option[1]]
            raise InputError(
                f"rent_level: '{kind}' in '{zone}' has no let units and so no rent. Name another."
            )
    free = np.where(layout.builds, not data.free_entry, layout.shortage == 0)
    with_budget = layout.submarket[data.budget.limits < np.inf if data.budget else []]
    building = np.flatnonzero(free & layout.builds)
    held = np.intersect1d(building, with_budget) if np.isin(building, with_budget).any() else building[:1]
    groups = {}
    for part in [*np.flatnonzero(free & ~layout.builds), *building]:
        agents, options = layout.submarket == part, layout.option_submarket == part
        first, rules = data.agents[agents][0], _rules(data.rent_levels, agents, options)
        if len(rules) > 1:
            raise InputError(f"rent_level: {len(rules)} rules fix the rents that '{first}' pays. Keep one.")
        if data.budget is not None and not rules:
            raise InputError(
                f"budget: the rents that '{first}' pays are known only up to a constant, "
                'and a budget needs absolute rents. Set entry = "free" under [supply], or give a rent_level.'
            )
        neutral = data.budget is None or (part in building and part not in held)
        groups[part] = RentGroup(agents, options, next(iter(rules), None), data.counts[agents].sum(), neutral)
    who, given = (
        [data.agents[layout.submarket == part][0] for part in building],
        [groups[p].rule for p in building],
    )
    if len(held) > 1:
        raise InputError(
            f"budget: {names(who)} are in separate submarkets that build, and a rent_level can hold only one "
            'such submarket with budgets. Set entry = "free" under [supply], or limit the budget with among.'
        )
    if any(given) and (None in given or len(set(given)) < len(given)):
        raise InputError(
            f"rent_level: {names(who)} are in separate submarkets that build, and each needs a rent level of "
            f'its own. Write a [[rent_level]] for each, with its mean and, say, agent = "{who[0]}". '
            'Or set entry = "free" under [supply].'
        )
    return list(groups.values())


def require_agreement(economy: Economy, rents: Array, units: Array) -> None:
    """Rules and reserve rents both speak of the level of rents, and must not contradict each other.

    Vacancies put rents at reserve - ln(vacant share) / mu, which has no bound as the last ones fill. Above a
    rule's level, fewer households would mean higher rents.
    """
    data, layout, groups = economy.data, economy.layout, economy.rent_groups
    for group in groups:
        let = group.options & (units > 1e-9 * group.units) & (group.rule is not None)
        for z, v in np.argwhere(let & (rents < data.reserves)):
            raise InputError(
                f"rent_level: it puts '{data.types[v]}' in '{data.zones[z]}' at {amount(rents[z, v])}, "
                f"below its reserve rent of {amount(data.reserves[z, v])}. Raise the one or lower the other, "
                'or set entry = "free" under [supply].'
            )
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


def excess_rents(economy: Economy, rents: Array, units: Array) -> Array:
    """How far scaled rents lie above each group's rule, scaled like them."""
    in_money = economy.rents(rents)
    return -economy.data.mu * anp.array([group.gap(in_money, units) for group in economy.rent_groups])


# In Pyomo


def add_rules(s: Statement) -> dict[str, Any]:
    """Under budgets, a variable for each group's excess rent. Returns each agent's."""
    economy = s.economy
    if not economy.holds_rents:
        return {}
    rents, units = np.zeros((2, *economy.stock.shape), object)
    for option, place in s.options.items():
        rents[place], units[place] = s.rent(option), float(economy.scaling.unit) * s.units(option)
    first = excess_rents(economy, s.start.auction.rents, s.start.units)
    excess = s.add_variable("excess_rent", dict(enumerate(first)), "the rent level less its rule")

    @s.model.Constraint(list(excess))
    def rent_level_follows_its_rule(m: Any, g: int) -> Any:
        return excess[g] == -economy.data.mu * economy.rent_groups[g].gap(economy.rents(rents), units)

    groups = economy.rent_members
    return {agent: excess[groups[h].argmax()] for agent, h in s.agents.items() if groups[h].any()}
