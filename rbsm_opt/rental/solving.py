"""From a market to its result, and to the verdict of `check`."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

from rbsm_opt.core import Run
from rbsm_opt.rental import anchor
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.estimation.fitting import require_start
from rbsm_opt.rental.formulations import FORMULATIONS, equilibrium
from rbsm_opt.rental.outside import outside_range
from rbsm_opt.rental.parameters import named
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.rental.settings import Arguments

if TYPE_CHECKING:
    from rbsm_opt.rental.market import RentalMarket


def solve(market: RentalMarket, data: RentalData, options: Arguments) -> RentalResult:
    started = perf_counter()
    extremes = ("min", "max") if options.prices == "both" else (options.prices,)
    name, found, notes = equilibrium(data, extremes, options.formulation, options.max_iterations)
    run = Run(name, FORMULATIONS[name], found.iterations, perf_counter() - started)
    warnings = (*found.warnings, *anchor.warnings(data, found))
    change = None if market._before is None else anchor.compare(*market._before, data, found)
    notes += change.lines() if change else []
    residual = max(found.residuals.values())
    return RentalResult(market, run, residual, warnings, data, found, tuple(notes), change)


@dataclass(frozen=True)
class RentalVerdict:
    """That a rental market can be solved or fitted. Made by `RentalMarket.check`.

    Attributes
    ----------
    lines : tuple of str
        What was found, as it prints.
    warnings : tuple of str
        What to know before using the numbers.
    """

    lines: tuple[str, ...]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(self.lines)


def verdict(market: RentalMarket, data: RentalData) -> RentalVerdict:
    """Solve the market if every parameter has a value; else look for values that `fit` can start from."""
    account = (f"{data}.", *data.account())
    if unknown := [name for name, value in data.stated.items() if value is None]:
        require_start(market)
        ready = f"The model is ready for `rbsm fit`, which is to estimate {named(unknown)}."
        return RentalVerdict((ready, *account), ())
    result = market.solve()
    if (name := result.run.formulation) != "lemma":
        finder = "GAME" if name == "game" else "the flow"
        exists = f"An equilibrium exists, which {finder} found. Lemma 4.4 does not apply."
        return RentalVerdict((exists, *account), result.warnings)
    least, most = outside_range(data, data.values())
    assumption = (
        f"Any outside value between {least:.6g} and {most:.6g} meets assumption S2."
        if least < most
        else "Assumption S2 fails for every outside value, but the lemma's rents do not need it."
    )
    return RentalVerdict(
        ("An equilibrium exists: the conditions of Lemma 4.4 hold.", *account, assumption), result.warnings
    )
