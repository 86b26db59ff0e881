"""The part of a Pyomo model that users write constraints on: sets of labels, and quantities in dwellings."""

from typing import Any

import pyomo.environ as pyo

from rbsm_opt.land.data import LandData
from rbsm_opt.solvers.editable import Quantity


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
