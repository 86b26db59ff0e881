"""A unit stays empty where no bid beats its owner's reserve rent.

vacant[v, i] = U[v, i] exp(mu (reserve[v, i] - r[v, i]))
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model.arithmetic import pyo

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Option, Statement


def rates(reserve: Array, rents: Array) -> Array:
    """The share of units that is empty, from scaled rents. The reserve is -inf where none can be."""
    return np.exp(reserve - rents)


def rents_at(data: LandData, let: Array | float) -> Array:
    """The inverse, in money: the rents at which this share of each option is let. nan without a reserve."""
    return np.where(data.reserves > -np.inf, data.reserves, np.nan) - np.log1p(-let) / data.mu


# In Pyomo


def rate(s: Statement, option: Option, rent: Any) -> Any:
    return pyo.exp(s.reserve[option] - rent) if option in s.reserve else 0
