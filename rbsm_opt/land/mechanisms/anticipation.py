"""Suppliers foresee what one more unit does for their others (Martínez and Henríquez, eq. B9).

    gain[v, i] = sum_u S[u, i] sum_m E[taste[m] | u, i] d attribute[m, i] / d S[v, i]
    cost[v, i] -= anticipation (saving + gain),      for each supplier and its own S

One more unit saves as much on the supplier's other units as they save on it (see `economies`). It also
changes the zone's attributes, and so the rents of the supplier's units there, with their occupants held
fixed. Both are counted in welfare already, so foreseeing them adds nothing to it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.mechanisms.base import BuiltIn, Restated
from rbsm_opt.land.mechanisms.economies import Economies
from rbsm_opt.land.mechanisms.neighbours import Mix, Neighbourhoods, checked_sums
from rbsm_opt.land.mechanisms.rising_costs import RisingCosts
from rbsm_opt.land.reader import Reader
from rbsm_opt.tables.sections import Section, setting


@dataclass(frozen=True, eq=False)
class Anticipation(BuiltIn):
    degree: float

    class Settings(Section):
        anticipation: float = setting(
            "How far suppliers foresee their effect on their own costs and rents", 0.0, ge=0, le=1
        )

    is_paid = False

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        rules, degree = data.attributes, reader.settings.anticipation
        if not degree or not (len(rules.names) or Economies.of(data)):
            return data
        for name in rules.names[np.array(rules.reaches, bool) & rules.tastes.any(axis=0)]:
            cause = "suppliers cannot foresee their effect on other zones. Remove anticipation."
            raise reader.settings.attributes[name].error("across", cause)
        return data.including(cls(degree))

    def cost(self, city: City) -> Array:
        economies = Economies.of(city.data)
        saving = economies.saving(city.new_units) if economies else 0.0
        return -self.degree * (saving + rent_gains(city.data, city.kept, city.winners, city.log_new))

    def welfare(self, city: City) -> float:
        return 0.0

    def check(self, city: City) -> Restated:
        rules, economies = city.data.attributes, Economies.of(city.data)
        units = city.kept + city.new_units.sum(axis=2)
        winners = city.located / np.maximum(units, 1e-300)[..., None]
        added, joined = np.dsplit(winners @ rules.of_agents + rules.of_options, 2)
        counted = checked_sums(city)[1][:, None]
        values = np.where(rules.is_log, np.exp(city.attributes), city.attributes)[:, None]
        in_mean = np.where(counted > 0, (added - joined * values) / counted, 0.0)
        change = np.where(rules.is_mean, in_mean, added)
        change = np.where(rules.is_log, change / np.maximum(values, 1e-300), change)
        gain = np.einsum("zuj,zum,zvm->zvj", city.new_units, winners @ rules.tastes, change)
        return Restated(cost=self.degree * ((economies.check(city).cost if economies else 0.0) - gain))


def rent_gains(
    data: LandData, stock: Array, winners: Array, log_new: Array, values: Array | None = None
) -> Any:
    """[zone, type, supplier]. The attributes' `values` are by default those that the occupants make."""
    if not len((rules := data.attributes).names):
        return 0.0
    mix = Mix(Neighbourhoods.of(data), stock, winners @ rules.of_agents, log_new)
    return mix.marginal(values) @ ((winners @ rules.tastes).swapaxes(1, 2) @ mix.new_shares)


def net_costs(data: LandData, new: Array) -> Array:
    """What a supplier sets against the rent of one more unit: its cost, less subsidy and all savings."""
    economies, foresight, rising = Economies.of(data), Anticipation.of(data), RisingCosts.of(data)
    saving = economies.saving(new) * (1 + (foresight.degree if foresight else 0.0)) if economies else 0.0
    rise = rising.slopes[..., None] * new.sum(axis=2, keepdims=True) if rising else 0.0
    return data.costs + rise - data.construction_subsidies - saving


@quietly
def foreseen_rents(data: LandData, located: Array, new: Array, values: Array) -> Array:
    """anticipation x gain, in an observed city whose attributes have these `values`."""
    foresight, units = Anticipation.of(data), data.stock + new.sum(axis=2)
    winners = located / np.where(units > 0, units, 1.0)[..., None]
    gains = foresight.degree * rent_gains(data, data.stock, winners, np.log(new), values) if foresight else 0
    return 0 * new + gains
