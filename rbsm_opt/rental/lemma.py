"""The equilibrium of Lemma 4.4: the richer a household, the better its category."""

from __future__ import annotations

import numpy as np

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.rental import check
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.equilibrium import Occupancy, RentalEquilibrium, checked
from rbsm_opt.rental.outside import outside_range, outside_value
from rbsm_opt.rental.parameters import Values
from rbsm_opt.rental.rents import boundaries, differential_rents


class InapplicableError(InputError):
    """The market may well have an equilibrium, but not the lemma's."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"Lemma 4.4 does not apply: {cause}. Use the formulation 'flow' or 'game'.")
        self.cause = cause


def solve_by_lemma(data: RentalData, values: Values, extremes: tuple[str, ...]) -> RentalEquilibrium:
    if data.groups:
        raise InapplicableError("households differ in their tastes")
    outside_value(data, values)  # refuses a market in which not everybody can rent
    order = ranking(data.quality(values))
    last = boundaries(data, order)
    rents = {prices: differential_rents(data, values, prices)[0] for prices in extremes}
    for prices in extremes:
        for rank in np.flatnonzero(np.isnan(rents[prices][order]))[-1:]:
            household = min(last[rank] + (prices == "min"), data.households)
            raise _unaffordable(data, values, prices, data.categories.index[order[rank]], household)
    households = np.zeros((1, len(order) + 1), np.int64)
    households[0, order] = np.diff(last, prepend=0)
    occupancy = dict.fromkeys(extremes, Occupancy.of(data, values, households))
    try:
        return checked(data, RentalEquilibrium(rents, occupancy, len(order) - 1))
    except ConvergenceError as error:
        failed = set(check.failures(error.residuals))
        if data.outside is not None and "outside" in failed:
            most = outside_range(data, values)[1]
            cause = f"some households would rather not rent, as outside is above {most:.6g}"
        elif np.any(data.categories.markups) or (data.costs and failed & {"landlords", "extreme"}):
            cause = "at its rents, landlords' costs would change the number of units that are let"
        else:
            raise
        raise InapplicableError(cause) from None


def _unaffordable(data: RentalData, values: Values, prices: str, category: str, rank: int) -> Exception:
    cause = (
        f"the {prices}imum rent of '{category}' would take more than the household that sets it can spare "
        f"from its income of {data.income(values, rank):,.6g}"
    )
    if data.outside is not None or data.costs is not None:
        return InapplicableError(cause)
    return InfeasibleError(
        f"Condition (1) of Lemma 4.4 fails: {cause}. Raise the incomes, or make the coefficients smaller.",
        {"category": category, "prices": prices},
    )
