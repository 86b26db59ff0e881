"""The gains from an allocation, in money: the objective of the `entropy` formulation.

    sum N b2 - sum S cost - (1 / mu) sum N ln(N / (H U)) - (1 / lambda) sum S (ln S - 1)

A vacant unit counts as one more occupant, who values it at the reserve rent. Attributes and costs are those
that the allocation brings about. Subsidies are transfers and are left out.
"""

import numpy as np

from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model.arithmetic import x_log_x
from rbsm_opt.land.model.bids import valuations
from rbsm_opt.land.model.economies import unit_costs


def welfare(data: LandData, located: Array, new: Array, vacant: Array, attributes: Array) -> Array:
    """`vacant` leaves out stock that nobody may bid on."""
    value = (located * valuations(data, attributes)).sum() - (new * unit_costs(data, new)).sum()
    if data.reserve_rent is not None:
        value = value + vacant.sum() * (data.reserve_rent - np.euler_gamma / data.mu)
    units = located.sum(axis=2) + vacant
    sorting = x_log_x(located).sum() + x_log_x(vacant).sum() - x_log_x(units).sum()
    variety = (x_log_x(new) - new).sum()
    return value - (sorting - x_log_x(data.counts).sum()) / data.mu - variety / data.lambda_
