"""What accrues to land: all that an option earns, less what is spent on building there.

    land[v, i] = (kept + S) (r - tax) + site_values + sum_j S (subsidy - cost) + slope S^2 / 2
                 - sum_j S (ln(S / size) - 1) / lambda

It is a flow for the time that one rent is paid for. Standing buildings are sunk, so their whole rent counts.
`cost` is that of the last unit, and the two final terms are what the units before it save. In equilibrium new
units thus leave S / lambda + slope S^2 / 2 to their sites, and the shadow prices to their permits.
"""

from typing import Any

from rbsm_opt.land.city import City
from rbsm_opt.land.measures import site_values, unit_costs, worse_sites
from rbsm_opt.land.mechanisms.rising_costs import RisingCosts


def net_rents(city: City) -> Any:
    """What the owner of one unit keeps, [zone, type]."""
    return city.rent - city.data.owner_taxes


def land_values(city: City) -> Any:
    """[zone, type], of numbers, traced arrays or expressions. It has a meaning only under free entry."""
    data, new = city.data, city.new_units
    building = new * (data.construction_subsidies - unit_costs(city)) - worse_sites(city)
    values = city.units * net_rents(city) + building.sum(axis=2)
    if rising := RisingCosts.of(data):
        values = values + city.new**2 * (rising.slopes / 2)
    return values + site_values(city)
