"""The three ways to an equilibrium, and the order in which they are tried."""

from __future__ import annotations

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import RentalEquilibrium
from rbsm_opt.rental.flow import solve_by_flow
from rbsm_opt.rental.lemma import InapplicableError, solve_by_lemma

FORMULATIONS = {"lemma": "NumPy", "flow": "HiGHS", "game": "networkx"}  # with their solvers
FEW = 50  # households, whom GAME places at once
_NAMES = {"flow": "The flow", "game": "GAME"}


def suited(data: RentalData) -> tuple[str, ...]:
    """The formulations that `auto` tries, in order."""
    return ("lemma", "game") if data.households <= FEW else tuple(FORMULATIONS)


def equilibrium(
    data: RentalData, extremes: tuple[str, ...], formulation: str = "auto", limit: int | None = None
) -> tuple[str, RentalEquilibrium, list[str]]:
    """The formulation that was used, its checked answer, and why those before it were passed over."""
    *first, last = suited(data) if formulation == "auto" else (formulation,)
    causes = []
    for name in first:
        try:
            found = _by(name, data, extremes, limit)
            break
        except InapplicableError as error:
            causes.append(f"Lemma 4.4 does not apply: {error.cause}")
        except ConvergenceError:
            if name == "lemma" or limit is not None:
                raise
            causes.append("the flow did not pass the check")
    else:
        name, found = last, _by(last, data, extremes, limit)
    return name, found, [f"{_NAMES[name]} was used, since {', and '.join(causes)}."] if causes else []


def _by(name: str, data: RentalData, extremes: tuple[str, ...], limit: int | None) -> RentalEquilibrium:
    if name == "flow":
        return solve_by_flow(data, data.values(), extremes, limit)
    if name == "game":
        from rbsm_opt.rental.conversion import AssignmentForm

        return AssignmentForm(data, data.values()).solve(extremes, limit)
    found = solve_by_lemma(data, data.values(), extremes)
    if limit is not None and found.iterations > limit:
        raise ConvergenceError(
            f"The recursion takes {found.iterations:,} iterations, not {limit:,}. Raise max_iterations.",
            iterations=limit,
        )
    return found
