"""h_0, the quality of not renting in this market."""

from __future__ import annotations

import numpy as np

from rbsm_opt.errors import InfeasibleError, InputError
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.parameters import Values


def outside_range(data: RentalData, values: Values) -> tuple[float, float]:
    """Above the first value nobody would spend everything on rent (S2); below the second everybody rents."""
    g, worst, limits = data.consumption, data.worst(values), []
    for group in data.populations:
        quality = data.quality(values, group.weights)
        poorest = data.incomes.at(values, group.households, group.households)
        ruined = quality.max() + g.of_money(values, g.subsistence(values))
        housed = quality[worst] + g.of_money(values, poorest - data.reserves(values)[worst])
        with np.errstate(invalid="ignore"):
            limits.append(np.array([ruined, housed]) - g.of_money(values, poorest))
    return float(np.max(limits, axis=0)[0]), float(np.min(limits, axis=0)[1])


def outside_value(data: RentalData, values: Values) -> float:
    """The setting `outside`. Without it, a value at which everybody rents, and which no rent depends on."""
    if data.outside is not None:
        return data.outside
    if data.costs is not None and (worst := data.worst(values)) in data.costs.category:
        raise InputError(
            f"costs lists the worst category, '{data.categories.index[worst]}', so it has no spare units to "
            "hold rents down. Set outside, the quality of not renting, or remove that category's rows."
        )
    least, most = outside_range(data, values)
    if not np.isfinite(most):
        kept = data.consumption.subsistence(values)
        needs = f", must keep {kept:,.6g} (the shift)" if kept else ""
        raise InfeasibleError(
            f"The poorest household has {data.income(values, data.households):,.6g}{needs} and cannot pay "
            f"the lowest rent, {values['lowest_rent']:,.6g}. Give incomes in the money and period of the "
            "rents, lower lowest_rent, or set outside so that some may go without."
        )
    return (least + most) / 2 if -np.inf < least < most else most - (np.ptp(data.quality(values)) or 1.0)
