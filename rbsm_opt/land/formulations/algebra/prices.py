"""Rents and attributes in the user's units, for the limits that depend on them."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.land.formulations.algebra.statement import Statement
from rbsm_opt.land.inputs.data import LandData
from rbsm_opt.solvers.expressions import Quantity

GIVEN = "market_rent", "zone_attribute"  # what no single supplier or bidder can move


def add_prices(model: Any, data: LandData) -> None:
    model.market_rent = Quantity(model.options, doc="in money, at the model's rent level")
    names = pyo.Set(initialize=list(data.attributes.names))
    model.zone_attribute = Quantity(names, model.zones, doc="endogenous attribute, in its own units")


class Prices:
    """Creating one defines `market_rent` and `zone_attribute` by a statement. They are NaN without a market.

    With a `block`, each b3 is a variable there, so that one rent's expression does not hold all others.
    """

    def __init__(self, statement: Statement, block: Any = None) -> None:
        self.statement, self.block = statement, block
        self._shifts: dict[int, Any] = {}
        if block is not None:
            block.b3 = pyo.VarList(doc="sets the rent level")
            block.rent_level_follows_its_rule = pyo.ConstraintList()
        statement.model.market_rent.define(self._rent)
        statement.model.zone_attribute.define(self._attribute)

    def _rent(self, zone: str, kind: str) -> Any:
        economy, place = self.statement.economy, self.statement.options.get((zone, kind))
        if place is None:
            return np.nan
        groups = (g for g, one in enumerate(economy.rent_groups) if one.neutral and one.options[place])
        return self._before_b3((zone, kind)) + sum(map(self._b3, groups))

    def _before_b3(self, option: tuple[str, str]) -> Any:
        s = self.statement
        return s.rent(option) / s.economy.data.mu + float(s.economy.scaling.rent_origin[s.options[option]])

    def _b3(self, g: int) -> Any:
        if g not in self._shifts:
            s, mu = self.statement, self.statement.economy.data.mu
            rents, units = np.zeros((2, *s.economy.stock.shape), object)
            for option, place in s.options.items():
                rents[place], units[place] = self._before_b3(option), s.model.units[option].expr
            self._shifts[g] = gap = s.economy.rent_groups[g].gap(rents, units)
            if self.block is not None:
                (b3 := self.block.b3.add()).value = mu * pyo.value(gap)
                self.block.rent_level_follows_its_rule.add(b3 == mu * gap)
                self._shifts[g] = b3 / mu
        return self._shifts[g]

    def _attribute(self, name: str, zone: str) -> Any:
        s = self.statement
        if zone not in s.zones:
            return np.nan
        m, economy = s.attributes[name], s.economy
        origin, scale = economy.neighbourhoods.origin[m], economy.scaling.attribute_scale[m]
        return (s.model.attribute[name, zone] + float(origin)) * float(scale)
