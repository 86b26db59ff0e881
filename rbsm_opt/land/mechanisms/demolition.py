"""Owners pull down more of the stock as its rent falls towards what the cleared site is worth.

    kept[v, i] = stock[v, i] / (1 + years exp(scale (demolition_rent[v, i] - net[v, i])))

net is the rent less any tax and the shadow prices of the limits that the unit takes up, since its permit
could go to a new one. Solvers take demolition for one more supplier, whose units count against the rest.
Welfare gains

    gone demolition_rent - (kept ln(kept / stock) + gone ln(gone / (years stock))) / scale
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rbsm_opt.land.arithmetic import constant, only, x_log_x
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.mechanisms.base import BuiltIn, Restated, option_values, require_free_entry
from rbsm_opt.land.reader import Reader
from rbsm_opt.tables.sections import Section, setting

FORCED = 0.02  # of a limit: stock this far beyond it is no ordinary redevelopment


class DemolitionSettings(Section):
    scale: float = setting("How sharply demolition answers to rents", unit="per money", gt=0)


@dataclass(frozen=True, eq=False)
class Demolition(BuiltIn):
    rents: Array  # [zone, type]; -inf where nothing is pulled down
    scale: float

    class Settings(Section):
        demolition: DemolitionSettings | None = setting(
            "Owners pull units down, as `demolition_rents` says. Needs free entry", None
        )

    tables = option_values(
        "demolition_rents", "The rent at which half of the stock would go in a year. Without a row, none does"
    )
    is_structural = needs_free_entry = True
    unsupported = ("fixed-point",)

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        rule, table = reader.settings.demolition, reader.inputs["demolition_rents"]
        if rule is None:
            if len(table):
                raise table.error(None, "demolition needs a scale too. Add it under [demolition].")
            return data
        require_free_entry(data, rule)
        if "demolition_rents" not in reader.tables:
            raise rule.error(None, "demolition needs the table demolition_rents too. Add it, or remove this.")
        rents = np.where(table.covered(), table.values(), -np.inf)
        at_risk = table.covered() & (data.stock > 0) & (data.allowed @ (data.counts > 0))
        return data.including(cls(rents, rule.scale), at_risk=at_risk)

    def site_values(self, city: City) -> Any:
        """What owners make of the sites that they clear, [zone, type]."""
        at_risk, stock = np.asarray(city.data.at_risk), city.data.stock
        kept = np.where(at_risk, city.kept / (stock + ~at_risk), 1.0)
        worth = only(at_risk, self.rents) + np.log(city.data.years) / self.scale
        return at_risk * stock * ((1 - kept) * worth - (x_log_x(kept) + x_log_x(1 - kept)) / self.scale)

    def welfare(self, city: City) -> Any:
        return self.site_values(city).sum()

    def odds(self, net: Array, years: float) -> Array:
        """Units pulled down for each one that is kept, at these net rents."""
        return years * np.exp(self.scale * (self.rents - net))

    def check(self, city: City) -> Restated:
        data, rules = city.data, city.data.regulations
        prices = np.nan_to_num(city.shadow_prices, posinf=0.0)
        charges = (rules.sign * prices[: len(rules.sign)]) @ rules.weights
        for quota, price in zip(data.quotas, prices[len(rules.sign) :], strict=True):
            charges = charges + price * quota.per_stock
        net = city.rent - data.owner_taxes - charges.reshape(data.stock.shape)
        odds = np.where(city.has_rent, self.odds(net, data.years), 0.0)
        error = (city.kept - data.stock / (1 + odds))[data.at_risk] / city.units[data.at_risk].clip(1e-250)
        return Restated(errors={"demolition": error})

    def warnings(self, city: City) -> Iterator[str]:
        data, rules = city.data, city.data.regulations
        beyond = rules.sign * (rules.weights @ data.standing.ravel() - rules.limit)
        forced = (beyond > FORCED * np.abs(rules.limit)) & (city.shadow_prices[: len(beyond)] > 0)
        if limits := data.describe_limits(np.flatnonzero(forced)):
            yield f"The stock breaks {limits}, so owners must pull units down. Limits count the stock too."


@dataclass(frozen=True, eq=False)
class Clearance:
    """ln(gone / kept) = sharpness (worth - net), scaled like profits. `worth` includes any tax saved."""

    worth: Array  # [zone, type]; -inf where nothing is pulled down
    sharpness: float

    @classmethod
    def of(cls, data: LandData, active: Mask, rent_origin: Array) -> Self | None:
        if (rule := Demolition.of(data)) is None or data.at_risk is None:
            return None
        worth = data.lambda_ * (rule.rents + data.owner_taxes + np.log(data.years) / rule.scale - rent_origin)
        return cls(np.where(active & data.at_risk, worth, -np.inf), rule.scale / data.lambda_)

    def shares(self, profits: Array) -> tuple[Array, Array]:
        """Of the stock, those that are kept and gone, given the profits of clearing it."""
        at_risk = constant(profits) > -np.inf
        odds = self.sharpness * only(at_risk, profits) + np.where(at_risk, 0.0, -np.inf)
        both = np.logaddexp(0.0, odds)
        return np.exp(-both), np.exp(odds - both)
