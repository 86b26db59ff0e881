"""The constant b3 in levels and rents, which the auction leaves free (Martínez and Henríquez, eq. 14 and 15).

    sum U r / sum U = mean (sum U / at_units) ^ (1 / elasticity),      or for one option  r[v, i] = rent

Without a rule the mean is 0. Solvers work without b3, and it is added to their answer.
"""

from dataclasses import dataclass

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.land.inputs.data import Array, LandData, Mask, RentLevel
from rbsm_opt.land.model.submarkets import Layout


@dataclass(frozen=True, eq=False)
class RentGroup:
    """Agents and options whose levels and rents share one b3, and the rule that fixes it, if any."""

    agents: Mask
    options: Mask
    rule: RentLevel | None
    units: float  # in all, which is one for each agent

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


def target(rule: RentLevel, units: float) -> float:
    """The mean rent at which investors hold this many units."""
    if rule.supply_curve is None:
        return rule.rent
    at_units, elasticity = rule.supply_curve
    return float(rule.rent * (units / at_units) ** (1 / elasticity))


def rent_groups(data: LandData, layout: Layout) -> list[RentGroup]:
    """Suppliers tie together all submarkets that build. Vacancies and free entry leave no constant free."""
    for rule in data.rent_levels:
        if rule.option is not None and not layout.active[rule.option]:
            zone, kind = data.zones[rule.option[0]], data.types[rule.option[1]]
            raise InputError(
                f"rent_level: '{kind}' in '{zone}' has no let units and so no rent. Name another."
            )
    balanced, groups = np.flatnonzero(~layout.builds & (layout.shortage == 0)), []
    for parts in filter(len, [*balanced[:, None], np.flatnonzero(layout.builds & (not data.free_entry))]):
        agents, options = np.isin(layout.submarket, parts), np.isin(layout.option_submarket, parts)
        rules = [
            r
            for r in data.rent_levels
            if (options[r.option] if r.option else r.agent is not None and agents[r.agent])
        ]
        rules = rules or [r for r in data.rent_levels if r.option is None and r.agent is None]
        if len(rules) > 1:
            raise InputError(
                f"rent_level: {len(rules)} rules fix the rents that '{data.agents[agents][0]}' pays. "
                "Keep one; submarkets that build share it, since suppliers link their rents."
            )
        groups.append(RentGroup(agents, options, rules[0] if rules else None, data.counts[agents].sum()))
    return groups
