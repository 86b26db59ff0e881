"""From a market to a checked result: first stage, choice of formulation, search, check."""

from __future__ import annotations

from numbers import Integral
from time import perf_counter
from typing import TYPE_CHECKING, Any

import psutil

from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError, InputError, suggestion
from rbsm_opt.land import check
from rbsm_opt.land.continuation import converge
from rbsm_opt.land.data import LandData
from rbsm_opt.land.economy import Economy, economy_of
from rbsm_opt.land.equilibrium import equilibrium_of, rent_rules
from rbsm_opt.land.feasibility import first_stage
from rbsm_opt.land.formulations import FORMULATIONS, search_class
from rbsm_opt.land.layout import layout_of
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.search import Search
from rbsm_opt.land.starts import Start, warm_start
from rbsm_opt.land.system import ACCEPTED, State, cold_start
from rbsm_opt.words import counted, listing

if TYPE_CHECKING:
    from rbsm_opt.land.market import LandMarket

LARGEST_FOR_CLEARING = 2_000  # agents x types x zones; above this `reduced` is much the faster


def solve(
    market: LandMarket, data: LandData, formulation: str, start: Start | None, **options: Any
) -> LandResult:
    name = resolve(formulation, data)
    search = new_search(name, **options)
    started = perf_counter()
    economy = prepare(data)
    require_memory(name, economy)
    search.build_seconds += perf_counter() - started
    state = converge(search, economy, cold_start(economy) if start is None else warm_start(economy, start))
    remarks = [f"auto chose {name} for {counted(data.bids.size, 'bid')}."] if formulation == "auto" else []
    return conclude(market, name, search, state, started, remarks)


def prepare(data: LandData) -> Economy:
    """The scaled market, once the first stage has shown that it has room."""
    layout = layout_of(data)
    first_stage(data, layout)
    rent_rules(data, layout)
    return economy_of(data, layout)


def resolve(formulation: str, data: LandData) -> str:
    if formulation == "auto":
        return "clearing" if data.bids.size <= LARGEST_FOR_CLEARING else "reduced"
    if not isinstance(formulation, str) or formulation not in FORMULATIONS:
        raise InputError(
            f"There is no formulation '{formulation}'. {suggestion(formulation, ['auto', *FORMULATIONS])}"
        )
    return formulation


def new_search(name: str, max_iterations: int | None = None, **options: Any) -> Search:
    """Options that are left at None or False are not passed on."""
    kind, given = search_class(name), {option: value for option, value in options.items() if value}
    for option in given.keys() - set(kind.options):
        takers = [other for other in FORMULATIONS if option in search_class(other).options]
        raise InputError(f"The formulation {name} has no option '{option}'. It applies to {listing(takers)}.")
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations >= 0):
        raise InputError(f"max_iterations is {max_iterations!r}. Give a whole number, 0 or more.")
    return kind(max_iterations, **given)


def require_memory(name: str, economy: Economy, added: float = 0.0) -> None:
    """`added` is the bytes for a user's constraints."""
    needed = search_class(name).memory(economy) + added
    if needed < 1e8 or needed <= (free := psutil.virtual_memory().available):
        return
    fitting = [other for other in ("reduced", "newton") if search_class(other).memory(economy) <= free]
    remedy = f"Use {' or '.join(fitting)}, which would fit." if fitting else "Merge clusters, zones or types."
    if added:
        remedy = "Add fewer constraints, or state those on units as regulations."
    raise InputError(
        f"The formulation {name} needs about {needed / 1e9:.2g} GB for this market, and "
        f"{free / 1e9:.2g} GB are free. {remedy}"
    )


def conclude(
    market: LandMarket,
    name: str,
    search: Search,
    state: State,
    started: float,
    remarks: list[str],
    constraint_prices: dict[str, dict[Any, float]] | None = None,
) -> LandResult:
    """The result, if the state passes the check."""
    found = equilibrium_of(state)
    residuals = check.residuals(state.economy.data, found)
    if failed := check.failures(residuals):
        raise ConvergenceError(_failure(name, search, state, failed), found, residuals, search.iterations)
    run = Run(
        formulation=name,
        solver=search.solver,
        iterations=search.iterations,
        seconds=perf_counter() - started,
        build_seconds=search.build_seconds,
        variables=search.variables,
        constraints=search.constraints,
        history=tuple(search.history),
    )
    if search.attempts > 1:
        remarks = [*remarks, f"It took continuation, in {search.attempts} solves."]
    return LandResult(
        market, run, residuals, state, found, tuple(remarks), tuple(search.warnings), constraint_prices
    )


def _failure(name: str, search: Search, state: State, failed: dict[str, float]) -> str:
    if state.error <= ACCEPTED:
        cause, remedy = "the point it found fails the check", "Try another formulation, or rounder units."
    elif search.remaining <= 0:
        cause, remedy = "iteration limit reached", "Raise max_iterations, or try another formulation."
    else:
        cause, remedy = search.status, "Try another formulation, or smaller mu and lambda."
    errors = listing([f"{condition} {error:.1e}" for condition, error in failed.items()], most=8)
    return (
        f"No equilibrium found ({name}, {search.solver}, {counted(search.iterations, 'iteration')}): "
        f"{cause}.\nResiduals above {check.TOLERANCE:.0e}: {errors}. {remedy}"
    )
