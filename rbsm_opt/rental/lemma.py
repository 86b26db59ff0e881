"""The equilibrium of Lemma 4.4: the richer a household, the better its category."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.rental import check
from rbsm_opt.rental.data import RentalData, ranking
from rbsm_opt.rental.outside import outside_range, outside_value
from rbsm_opt.rental.parameters import Array, Values
from rbsm_opt.rental.rents import boundaries, differential_rents


@dataclass(frozen=True)
class Equilibrium:
    """What either formulation finds."""

    rents: dict[str, Array]  # under 'min', 'max' or both
    occupancy: pd.DataFrame
    residuals: dict[str, float]
    iterations: int
    warnings: tuple[str, ...] = ()


class InapplicableError(InputError):
    """The market may well have an equilibrium, but not the lemma's."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"Lemma 4.4 does not apply: {cause}. Use the formulation 'game'.")
        self.cause = cause


def solve_by_lemma(data: RentalData, values: Values, extremes: tuple[str, ...]) -> Equilibrium:
    if data.groups:
        raise InapplicableError("households differ in their tastes")
    outside_value(data, values)  # refuses a market in which not everybody can rent
    order = ranking(data.quality(values))
    last = boundaries(data, order)
    homes = np.column_stack([np.r_[0, last[:-1]] + 1, last])[np.argsort(order)]
    found, worst = {}, dict[str, float]()
    for prices in extremes:
        rents = found[prices] = differential_rents(data, values, prices)[0]
        for k in order[np.isnan(rents[order])][-1:]:
            raise _unaffordable(
                data,
                values,
                prices,
                data.categories.index[k],
                min(homes[k, 1] + (prices == "min"), data.households),
            )
        errors = check.residuals(data, values, prices, rents, homes)
        _require(data, values, errors, rents)
        worst = {name: max(error, worst.get(name, 0.0)) for name, error in errors.items()}
    let = homes[:, 1] - homes[:, 0] + 1
    incomes = np.where(let[:, None] > 0, data.income(values, np.minimum(homes, data.households)), np.nan)
    columns = {"households": let, "lowest_income": incomes[:, 1], "highest_income": incomes[:, 0]}
    return Equilibrium(found, pd.DataFrame(columns, data.categories.index), worst, len(order) - 1)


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


def _require(data: RentalData, values: Values, errors: dict[str, float], rents: Array) -> None:
    failed = [name for name, error in errors.items() if not error <= check.TOLERANCE]
    if "outside" in failed and data.outside is not None:
        most = outside_range(data, values)[1]
        raise InapplicableError(f"some households would rather not rent, as outside is above {most:.6g}")
    if data.costs is not None and {"landlords", "extreme"} & set(failed):
        raise InapplicableError(
            "at its rents, landlords' costs would change the number of units that are let"
        )
    if failed:
        raise ConvergenceError(
            f"The rents fail the check ({', '.join(failed)}), probably by rounding. Use smaller shifts.",
            data.categories.series(rents, "rent"),
            errors,
        )
