"""No rent may pass its cap. Owners see the capped rent, and bids still decide who gets a unit.

    r[v, i] = min(the auction's rent, cap[v, i]),       N[h, v, i] = let[v, i] W[h, v, i] / sum_g W[g, v, i]

The same city comes about if every agent's bid for the option, but not the reserve rent, falls by a *gap*:

    B[h, v, i] -= gap[v, i],        gap >= 0,   r <= cap,   one of the two tight

Solvers take the gap for one more shadow price. It is what a tenant would pay, on top of the cap, to get the
tenancy, and without vacancies it is the auction's rent less the cap. No convex program states this market.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from rbsm_opt.core.units import Units
from rbsm_opt.land.arithmetic import only
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.mechanisms.anticipation import Anticipation
from rbsm_opt.land.mechanisms.base import BuiltIn, Restated, option_values, require_free_entry
from rbsm_opt.land.reader import Reader
from rbsm_opt.words import counted


@dataclass(frozen=True, eq=False)
class RentCaps(BuiltIn):
    rents: Array  # [zone, type]; 0 where there is no cap
    capped: Mask  # [zone, type]

    tables = option_values(
        "rent_caps", "The highest rent allowed. Without a row there is no cap. Needs free entry"
    )
    is_structural = needs_free_entry = True
    unsupported = ("entropy", "dual", "fixed-point")

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        if not len(table := reader.inputs["rent_caps"]):
            return data
        require_free_entry(data, table)
        if Anticipation.of(data) and data.attributes.tastes.any():
            raise table.error(None, "suppliers cannot foresee a rise in a capped rent. Remove anticipation.")
        rents, capped = table.values(), table.covered() & data.exists
        if twice := data.describe_options(capped & (table.coverage() > 1)):  # their sum would be no cap
            raise table.error(None, f"{twice} has two caps. Give each option one row.")
        if low := data.describe_options(capped & (rents <= data.reserves)):
            cause = f"the cap on {low} is not above its reserve rent, so no unit would be let"
            raise table.error(None, f"{cause}. Raise the cap.")
        return data.including(cls(rents, capped))

    def check(self, city: City) -> Restated:
        gaps = city.cap_gaps * np.ones(self.rents.shape)
        room = np.where(self.capped & city.has_rent, self.rents - city.rents, np.inf)
        return Restated(bid=-gaps[..., None], errors={"rent caps": city.data.mu * np.minimum(gaps, room)})

    def notes(self, city: City, units: Units) -> Iterator[str]:
        binds = self.capped & (city.cap_gaps > 0)
        where = f"{binds.sum():,} of {counted(self.capped.sum(), 'capped option')}"
        yield f"Rents are at their cap in {where}, with {counted(city.located[binds].sum(), 'tenant')}."


@dataclass(frozen=True, eq=False)
class ScaledCaps:
    """Every zone has a slot, with a gap, for each type that is capped anywhere."""

    rents: Array  # [zone, type], scaled like the auction's; 0 where there is no cap
    capped: Mask  # [zone, type]
    types: Positions  # [slot]

    @classmethod
    def of(cls, data: LandData, active: Mask, rent_origin: Array) -> Self | None:
        if (rule := RentCaps.of(data)) is None or not (capped := rule.capped & active).any():
            return None
        return cls(capped * data.mu * (rule.rents - rent_origin), capped, np.flatnonzero(capped.any(axis=0)))

    def on_options(self, gaps: Array) -> Array:
        """[zone, type], from [zone, slot]."""
        return only(self.capped, gaps[:, np.cumsum(self.capped.any(axis=0)) - 1])

    def slack(self, rents: Array) -> Array:
        """[zone, slot]. An unused slot has 1, which keeps its gap at 0."""
        return (self.capped * (self.rents - rents) + ~self.capped)[:, self.types]
