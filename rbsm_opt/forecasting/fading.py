"""Calibrated constants that fade, as what made a zone unusual in the base year wears off.

After t years, with the model's yearly `persistence` p and the part f of a bid or a cost that fades:

    bid  = bid[0] - (1 - p^t) f
    exp(-lambda cost) = p^t exp(-lambda cost[0]) + (1 - p^t) exp(-lambda (cost[0] - f))

So building is a weighted mean of that with and without the constants. Its t is the middle of the period.
"""

from typing import Any

import numpy as np

from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import by_agent, by_supplier
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.scenarios.common import with_computed


def faded(model: LandMarket, years: list[int], year: int) -> LandMarket:
    """The model of the period that ends in this one of a forecast's years."""
    start, end = years[max(years.index(year) - 1, 0)] - years[0], year - years[0]
    data, inputs, changes = data_of(model), reader_of(model).inputs, dict[str, Any]()
    rates = inputs.settings.persistence
    if "fading_bids" in inputs.tables and (kept := rates.bids**end) < 1:
        bids = inputs["bids"].values() - (1 - kept) * inputs["fading_bids"].values()
        changes["bids"] = by_agent(data, bids, "value")
    if "fading_costs" in inputs.tables and (kept := rates.costs ** ((start + end) / 2)) < 1:
        scaled = data.lambda_ * inputs["fading_costs"].values()
        gain = np.logaddexp(np.log(kept) if kept else -np.inf, np.log1p(-kept) + scaled)
        changes["costs"] = by_supplier(data, data.costs - gain / data.lambda_, "value")
    return with_computed(model, **changes) if changes else model
