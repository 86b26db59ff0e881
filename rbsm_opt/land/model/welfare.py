"""The gains from an allocation, in money: the objective of the `entropy` formulation.

    sum N b2 - sum S cost - (1 / mu) sum N ln(N / (H U)) - (1 / lambda) sum S (ln(S / size) - 1)

A vacant unit counts as one more occupant, who values it at the reserve rent. Attributes and costs are those
that the allocation brings about. Subsidies are transfers and are left out.

Under budgets it is still what the allocation is worth, but the market no longer maximises it.
"""

import numpy as np

from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model.arithmetic import x_log_x
from rbsm_opt.land.model.bids import valuations
from rbsm_opt.land.model.budgets import Cutoffs
from rbsm_opt.land.model.economies import unit_costs


def welfare(data: LandData, located: Array, new: Array, vacant: Array, attributes: Array) -> Array:
    """`vacant` leaves out stock that nobody may bid on."""
    value = (located * valuations(data, attributes)).sum() - (new * unit_costs(data, new)).sum()
    # An agent's value lacks euler / mu. Where the number of vacant units is fixed, so does theirs.
    reserves = (
        np.where(data.reserves > -np.inf, data.reserves, 0.0)
        - (not data.free_entry) * np.euler_gamma / data.mu
    )
    value = value + (vacant * reserves).sum()
    units = located.sum(axis=2) + vacant
    sorting = x_log_x(located).sum() + x_log_x(vacant).sum() - x_log_x(units).sum()
    return value - (sorting - x_log_x(data.counts).sum()) / data.mu - variety(data, new)


def variety(data: LandData, new: Array) -> Array:
    """(1 / lambda) sum S (ln(S / size) - 1): what it costs to build on ever worse sites."""
    sizes = np.where(data.sizes > 0, data.sizes, 1.0)
    return (x_log_x(new) - new * (1 + np.log(sizes))[..., None]).sum() / data.lambda_


def surplus(
    cutoffs: Cutoffs | None, mu: float, counts: Array, levels: Array, located: Array, rents: Array
) -> Array:
    """What each cluster's dwellings are worth to it, less the rent that it pays, in money, [agent].

        surplus[h] = -H[h] level[h] - sum N[h, v, i] ln phi[h, v, i] / mu

    A budget raises the level without raising what is paid, and the second term takes that out again.
    """
    if cutoffs is None:
        return -counts * levels
    return -counts * levels - (located * cutoffs.log_chances(rents)).sum(axis=(0, 1)) / mu
