"""The easiest sites go first, so each new unit makes the next one dearer.

    cost[v, i] += slope[v, i] S[v, i],      where S is what all suppliers build

With S0 for what they would build at constant costs, the supply curve has a closed form:

    lambda slope S = wrightomega(ln(lambda slope S0))

Only the last unit bears the whole rise, so welfare loses slope S^2 / 2. In a forecast the rise is for good.
Building then follows the change in rents, and an option's long-run elasticity is rent / (slope units).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from autograd.extend import defjvp, defvjp, primitive
from scipy import special

from rbsm_opt.land.arithmetic import TINY, constant, with_axis
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.mechanisms.base import BuiltIn, option_values, require_free_entry
from rbsm_opt.land.reader import PER_UNIT, Reader

SLOPE = "What each new unit adds to the cost of the next. Needs free entry"


@dataclass(frozen=True, eq=False)
class RisingCosts(BuiltIn):
    slopes: Array  # [zone, type]

    tables = option_values("cost_slopes", SLOPE, PER_UNIT, minimum=0)
    is_structural = needs_free_entry = True
    unsupported = ("fixed-point",)

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        if not (slopes := (table := reader.inputs["cost_slopes"]).values()).any():
            return data
        require_free_entry(data, table)
        return data.including(cls(slopes))

    def cost(self, city: City) -> Array:
        return self.slopes * city.new

    def welfare(self, city: City) -> Any:
        return (self.slopes * city.new**2).sum() / -2


def surcharges(slopes: Array, log_new: Array) -> Array:
    """The rise in costs, scaled like profits, [zone, type, 1]. `log_new` is ln S0 of each supplier."""
    largest = np.nan_to_num(constant(log_new).max(axis=2), neginf=0.0)
    total = np.exp(log_new - largest[..., None]).sum(axis=2) + TINY
    return with_axis(_omega(np.log(total) + (largest + np.log(slopes))), 2)


_omega = primitive(lambda x: special.wrightomega(x))  # the w for which w + ln w = x
defvjp(_omega, lambda w, _: lambda slope: slope * w / (1 + w))
defjvp(_omega, lambda move, w, _: move * w / (1 + w))
