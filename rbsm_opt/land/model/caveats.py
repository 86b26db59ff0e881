"""What a reader of an equilibrium should be told, although every condition holds."""

from collections.abc import Iterator

import numpy as np

from rbsm_opt.land.inputs.data import Array, LandData, Mask
from rbsm_opt.land.model.rent_level import RentGroup
from rbsm_opt.land.model.submarkets import Layout
from rbsm_opt.words import counted, names

FREE_ENTRY = 'set entry = "free" under [supply]'


def of_settings(data: LandData, layout: Layout, groups: list[RentGroup]) -> Iterator[str]:
    """Input that has no effect in this equilibrium."""
    if idle := (data.stock * ~layout.active).sum():
        yield f"Nobody may bid on {counted(idle, 'unit')} of stock, which stay empty."
    if (data.reserves[layout.active] > -np.inf).any() and not layout.has_vacancies.any():
        cause = "reserve_rent has no effect, because no stock is left over."
        yield f"{cause} For vacancies beside building, {FREE_ENTRY}."
    if set(data.rent_levels) - {group.rule for group in groups}:
        yield "A rent_level has no effect: reserve_rent or another rule already fixes those rents."


def of_attributes(data: LandData, located: Array, blank: Mask) -> Iterator[str]:
    """Where someone pays for a mean in a zone that has nothing to average."""
    valued = np.any(located, axis=1) @ (data.attributes.tastes != 0)
    for name, zones in zip(data.attributes.names, (valued & blank).T, strict=True):
        if zones.any():
            where = names(data.zones[zones])
            yield f"'{name}' has nothing to average in {where}, so the region's mean counts."


def of_rents(data: LandData, located: Array, units: Array, rents: Array) -> Iterator[str]:
    """For absolute rents."""
    if data.free_entry and (share := units[rents < 0].sum() / units.sum()) > 0.01:
        yield f"{share:.0%} of units have a rent below 0. Check the costs, sizes and reserve rents."
    if data.incomes is not None:
        short = located[(data.incomes > 0) & (data.incomes + data.subsidies < rents[..., None])].sum()
        if short:
            remedy = " If they are, add a [budget]." * (data.budget is None)
            yield (
                f"Rent exceeds income for {counted(short, 'agent')}, whose spending on goods (eq. 18) is "
                f"negative. Check that incomes and the rent level are in the same money.{remedy}"
            )


def rent_level(data: LandData, layout: Layout, groups: list[RentGroup]) -> str:
    """What the level of rents rests on, if that is not the market."""
    rules = [group.rule for group in groups if group.rule is not None]
    if len(rules) < len(groups):
        mixed = rules or layout.has_vacancies.any() or (data.free_entry and layout.builds.any())
        return f"{'Some rents' if mixed else 'Rents'} are relative: their mean is set to 0."
    held = "The mean rent" if any(rule.option is None for rule in rules) else "One option's rent"
    return f"{held} is held by rent_level. For rents that answer to supply, {FREE_ENTRY}." * bool(rules)
