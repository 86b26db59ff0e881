"""The gains from an equilibrium, in money."""

import numpy as np
from scipy.special import xlogy

from rbsm_opt.land.check import Answer
from rbsm_opt.land.data import LandData
from rbsm_opt.land.equilibrium import unit_costs
from rbsm_opt.land.layout import Layout


def welfare(data: LandData, layout: Layout, found: Answer) -> float:
    """The `entropy` objective at the endogenous attributes. Subsidies are transfers and are left out."""
    located, new = found.located, found.new_units
    vacant = found.vacant * layout.active
    units = located.sum(axis=2) + vacant
    values = (located * (data.bids + (found.attributes @ data.attributes.tastes.T)[:, None])).sum()
    if data.reserve_rent is not None:
        values += vacant.sum() * (data.reserve_rent - np.euler_gamma / data.mu)
    sorting = xlogy(located, located).sum() + xlogy(vacant, vacant).sum() - xlogy(units, units).sum()
    sorting -= xlogy(data.counts, data.counts).sum()
    variety = (xlogy(new, new) - new).sum()
    return float(values - (new * unit_costs(data, new)).sum() - sorting / data.mu - variety / data.lambda_)
