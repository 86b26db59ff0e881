"""What every formulation finds: rents, and who lives where."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.rental import check
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.parameters import Array, Values

_ROUNDING = (
    ", probably by rounding. Bring very large attributes, shifts or outside values nearer to the others."
)
_BUDGETS = (
    ": a household would give all that it has for a dwelling that it does not get, so they are at best a "
    "limit. Raise the incomes, make the coefficients smaller, or ask for the other extreme alone."
)


@dataclass(frozen=True)
class Occupancy:
    """Arrays by taste group and option. The options are the categories and, last, not renting."""

    households: Array
    lowest_income: Array  # NaN where nobody lives
    highest_income: Array

    @classmethod
    def of(cls, data: RentalData, values: Values, households: Array) -> Occupancy:
        """Within a group, the richer a household, the better its option."""
        ends = np.full((2, *households.shape), np.nan)
        for row, group in enumerate(data.populations):
            order = ranking(data.option_quality(values, group.weights))
            order = order[households[row, order] > 0]
            last = np.cumsum(households[row, order])
            ranks = np.array([last, last - households[row, order] + 1])
            ends[:, row, order] = data.incomes.at(values, ranks, group.households)
        return cls(households, *ends)

    def frame(self, data: RentalData) -> pd.DataFrame:
        """By category and any group."""
        index = data.categories.index
        if data.groups:
            names = [group.name for group in data.groups]
            index = pd.MultiIndex.from_product([index, names], names=["category", "group"])
        return pd.DataFrame({name: array[:, :-1].T.flatten() for name, array in vars(self).items()}, index)


@dataclass(frozen=True)
class RentalEquilibrium:
    rents: dict[str, Array]  # under 'min', 'max' or both
    occupancy: dict[str, Occupancy]  # at each of them
    iterations: int
    warnings: tuple[str, ...] = ()
    residuals: dict[str, float] = field(default_factory=dict)  # filled by `checked`


def checked(data: RentalData, found: RentalEquilibrium) -> RentalEquilibrium:
    """The same with the check's residuals, or a `ConvergenceError` that holds them."""
    worst: dict[str, float] = {}
    for prices, rents in found.rents.items():
        errors = check.residuals(data, prices, rents, found.occupancy[prices])
        if failed := check.failures(errors):
            raise ConvergenceError(
                f"The {prices}imum rents fail the check ({', '.join(failed)})"
                + (_BUDGETS if failed == ["budgets"] else _ROUNDING),
                data.categories.series(rents, "rent"),
                errors,
                found.iterations,
            )
        worst = {name: max(error, worst.get(name, 0.0)) for name, error in errors.items()}
    return replace(found, residuals=worst)
