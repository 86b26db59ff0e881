"""The part of a Pyomo model that users write constraints on: sets of labels, and quantities in dwellings."""

from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.expression import IndexedExpression

from rbsm_opt.land.data import LandData


class Quantity(IndexedExpression):
    """An indexed expression whose members are made on first use, since a large city has millions."""

    def __init__(self, *sets: Any, doc: str) -> None:
        super().__init__(*sets, doc=doc)
        self.definition: Callable[..., Any] = lambda *index: 0.0

    def define(self, definition: Callable[..., Any]) -> None:
        """Give every member a new meaning. Constraints that use them follow."""
        self.definition = definition
        for index, member in self.made().items():
            member.set_value(definition(*index))

    def made(self) -> dict[Any, Any]:
        return self._data

    def construct(self, data: Any = None) -> None:
        self._constructed = True
        for anonymous in self._anonymous_sets or ():
            anonymous.construct()

    def keys(self, sort: Any = None, ordered: Any = None) -> Iterator[Any]:
        return iter(self.index_set())

    def __len__(self) -> int:
        return len(self.index_set())

    def __contains__(self, index: Any) -> bool:
        return index in self.index_set()

    def _getitem_when_not_present(self, index: Any) -> Any:
        return self._setitem_when_not_present(index, self.definition(*index))


def new_model(data: LandData, name: str) -> Any:
    model = pyo.ConcreteModel(name)
    model.agents = pyo.Set(initialize=list(data.agents))
    model.zones = pyo.Set(initialize=list(data.zones))
    model.types = pyo.Set(initialize=list(data.types))
    model.suppliers = pyo.Set(initialize=list(data.suppliers))
    zones, types = data.exists.nonzero()
    model.options = pyo.Set(initialize=list(zip(data.zones[zones], data.types[types], strict=True)), dimen=2)
    model.units = Quantity(model.options, doc="stock and new units")
    model.new_units = Quantity(model.suppliers, model.options, doc="new units")
    model.located = Quantity(model.agents, model.options, doc="agents housed")
    return model
