"""Owners pay a tax on every unit that stands, new or old, let or empty.

    net[v, i] = r[v, i] - tax[v, i] - sum_k gamma[k] a[k, v, i]

Building and demolition answer to the net rent, and the auction does not. So the `Economy` adds the tax to the
cost of a new unit and to the worth of a cleared site. It is a transfer, and no part of welfare.
"""

from collections.abc import Iterator

from rbsm_opt.core.units import Units
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.mechanisms.base import BuiltIn, option_values, require_free_entry
from rbsm_opt.land.reader import Reader


class OwnerTaxes(BuiltIn):
    tables = option_values(
        "owner_taxes", "Paid on every unit, let or empty, and a transfer in welfare. Needs free entry"
    )
    is_structural = needs_free_entry = True
    is_paid = False  # it is a transfer

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        if len(table := reader.inputs["owner_taxes"]):
            require_free_entry(data, table)
            data = data.including(cls())
        return data.including(owner_taxes=table.values())

    def cost(self, city: City) -> Array:
        return city.data.owner_taxes

    def welfare(self, city: City) -> float:
        return 0.0

    def notes(self, city: City, units: Units) -> Iterator[str]:
        yield f"Owners pay {units.flow((city.data.owner_taxes * city.units).sum())} in taxes."
