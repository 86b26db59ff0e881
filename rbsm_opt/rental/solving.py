"""The choice between Lemma 4.4 and GAME, and the verdict of `check`."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.estimation.fitting import require_start
from rbsm_opt.rental.lemma import InapplicableError, solve_by_lemma
from rbsm_opt.rental.outside import outside_range
from rbsm_opt.rental.parameters import named
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.tables import Settings

if TYPE_CHECKING:
    from rbsm_opt.rental.market import RentalMarket

FORMULATIONS = {"lemma": "NumPy", "game": "networkx"}  # with their solvers
EXTREMES = {"min": ("min",), "max": ("max",), "both": ("min", "max")}


def solve(market: RentalMarket, data: RentalData, options: Settings) -> RentalResult:
    started, values, remarks = perf_counter(), data.values(), []
    asked = options.text("formulation", choices=("auto", *FORMULATIONS))
    extremes = EXTREMES[options.text("prices", choices=EXTREMES)]
    limit = options.integer("max_iterations", None, minimum=0)
    name, found = "lemma", None
    if asked != "game":
        try:
            found = solve_by_lemma(data, values, extremes)
        except InapplicableError as error:
            if asked == "lemma":
                raise
            remarks.append(f"GAME was used, since Lemma 4.4 does not apply: {error.cause}.")
    if found is None:
        from rbsm_opt.rental.conversion import Conversion

        name, found = "game", Conversion(data, values).solve(extremes, limit)
    elif limit is not None and found.iterations > limit:
        raise ConvergenceError(
            f"The recursion takes {found.iterations:,} iterations, not {limit:,}. Raise max_iterations.",
            iterations=limit,
        )
    run = Run(name, FORMULATIONS[name], found.iterations, perf_counter() - started)
    warnings = (*found.warnings, *(data.listings.warnings if data.listings else ()))
    return RentalResult(market, run, max(found.residuals.values()), warnings, data, found, tuple(remarks))


@dataclass(frozen=True)
class Verdict:
    """What `check` found."""

    lines: tuple[str, ...]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(self.lines)


def verdict(market: RentalMarket, data: RentalData) -> Verdict:
    """Solve the market if every parameter has a value; else look for values that `fit` can start from."""
    account = (f"{data}.", str(data.listings)) if data.listings else (f"{data}.",)
    if unknown := [name for name, value in data.stated.items() if value is None]:
        require_start(data)
        ready = f"The model is ready for `rbsm fit`, which is to estimate {named(unknown)}."
        return Verdict((ready, *account), data.listings.warnings if data.listings else ())
    result = market.solve()
    if result.run.formulation == "game":
        return Verdict(
            ("An equilibrium exists, which GAME found. Lemma 4.4 does not apply.", *account), result.warnings
        )
    least, most = outside_range(data, data.values())
    assumption = (
        f"Any outside value between {least:.6g} and {most:.6g} meets assumption S2."
        if least < most
        else "Assumption S2 fails for every outside value, but the lemma's rents do not need it."
    )
    return Verdict(
        ("An equilibrium exists: the conditions of Lemma 4.4 hold.", *account, assumption), result.warnings
    )
