"""A supplier's own output lowers its costs (Martínez and Henríquez, section 2.3.2).

    saving[v, i] = scale S[v, i] + scope_zone sum_(u != v) S[u, i] + scope_type sum_(l != i) S[v, l]

for each supplier and its own S. Negative coefficients are diseconomies.
"""

from dataclasses import dataclass

import numpy as np

from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.mechanisms.base import BuiltIn, Restated
from rbsm_opt.land.reader import PER_UNIT, Reader
from rbsm_opt.tables.schema import Number
from rbsm_opt.tables.sections import Section, setting


class EconomySettings(Section):
    scale: float = setting("For a new unit in the same option", 0.0, unit=PER_UNIT)
    scope_zone: float = setting("For a new unit in the zone's other types", 0.0, unit=PER_UNIT)
    scope_type: float = setting("For a new unit of the same type in other zones", 0.0, unit=PER_UNIT)


COEFFICIENTS = tuple(EconomySettings.model_fields)
OWN = {name: Number(f"In place of `economies.{name}`", unit=PER_UNIT, default=None) for name in COEFFICIENTS}


@dataclass(frozen=True, eq=False)
class Economies(BuiltIn):
    coefficients: Array  # [scale or scope_zone or scope_type, supplier]

    class Settings(Section):
        economies: EconomySettings = setting(
            "The fall in a unit's cost for each new unit of the same supplier. Negative for diseconomies", {}
        )

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        section, coefficients = reader.settings.economies, np.zeros((3, len(data.suppliers)))
        for k, name in enumerate(COEFFICIENTS):
            coefficients[k], own = getattr(section, name), reader.inputs["suppliers"][name]
            given = np.flatnonzero(~np.isnan(own))
            if coefficients[k].any() and len(given) == len(data.suppliers):
                raise section.error(name, "every supplier has its own. Remove one or the other.")
            coefficients[k, given] = own[given]
        return data.including(cls(coefficients)) if coefficients.any() else data

    def saving(self, new: Array) -> Array:
        """On each of these new units, [zone, type, supplier]."""
        scale, scope_zone, scope_type = self.coefficients
        saving = (scale - scope_zone - scope_type) * new
        if scope_zone.any():
            saving = saving + scope_zone * new.sum(axis=1, keepdims=True)
        if scope_type.any():
            saving = saving + scope_type * new.sum(axis=0)
        return saving

    def cost(self, city: City) -> Array:
        return -self.saving(city.new_units)

    def check(self, city: City) -> Restated:
        new, (scale, scope_zone, scope_type) = city.new_units, self.coefficients
        rest_of_zone, rest_of_type = new.sum(axis=1, keepdims=True) - new, new.sum(axis=0) - new
        return Restated(cost=-(scale * new + scope_zone * rest_of_zone + scope_type * rest_of_type))
