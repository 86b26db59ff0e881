"""From a market to a checked result: first stage, choice of formulation, search, check."""

from collections.abc import Mapping
from numbers import Integral, Real
from operator import attrgetter
from os import PathLike
from time import perf_counter
from typing import Any, Literal

import numpy as np
import psutil

from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError, InputError, TooLargeError, suggestion
from rbsm_opt.land import check
from rbsm_opt.land.data import LandData
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.formulations import FORMULATIONS, formulation_class
from rbsm_opt.land.formulations.formulation import TARGET, Formulation, converge, stabilised
from rbsm_opt.land.formulations.newton import Newton
from rbsm_opt.land.mechanisms.base import built_ins
from rbsm_opt.land.result import LandResult
from rbsm_opt.land.starts import cold_start, warm_start
from rbsm_opt.land.submarkets import require_agreement
from rbsm_opt.land.system import ACCEPTED, Point, State
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.words import counted, listing

StartGiven = LandResult | str | PathLike[str] | Literal[False]
LARGEST_FOR_CLEARING = 2_000  # agents x types x zones; above this `reduced` is much the faster
TIGHTEST, LOOSEST = 1e-14, 1e-2  # tolerances
SAME_POINT = 1e-3  # scaled levels and attributes that move less than this from a start are that start
LEFT_UNSTABLE = (
    "The first equilibrium found was unstable, so this is a stable one that it drifts to. There are likely "
    "others: see `--starts 20` or `market.equilibria()`. To stay with this one after a change, start from it."
)


def solve(
    market: Any, data: LandData, formulation: str, start: StartGiven | None, **options: Any
) -> LandResult:
    own = options.get("solver") in (None, OWN_SOLVER)
    name = resolve(formulation, data, options.get("solver"))
    method = new_formulation(name, **options)
    started = perf_counter()
    economy = prepare(data)
    require_memory(name, economy)
    method.build_seconds += perf_counter() - started
    state, stable = search(market, method, economy, start)
    reason = counted(data.bids.size, "bid") if own else method.solver_name
    if own and any(data.attributes.reaches):
        reason += " and attributes across zones"
    reason += "".join(f", with {one.name()}" for one in built_ins(data) if "clearing" in one.unsupported)
    notes = [f"auto chose {name} for {reason}."] if formulation == "auto" else []
    return conclude(market, name, method, state, started, notes, known_stable=stable)


def search(
    market: Any, method: Formulation, economy: Economy, start: StartGiven | None = None
) -> tuple[State, bool]:
    """The last state, and whether it is known to be stable.

    An unstable equilibrium is kept only if it was the start. Newton's method follows the drift away from any
    other, so that all formulations leave it alike, and the formulation then solves from where that ends.
    """
    state = converge(method, economy, first := first_point(market, economy, start))
    if method.tol and method.accepts(state) and check.failures(check.residuals(state.answer()), method.tol):
        method.target /= 100  # the check weighs errors in its own way
        state = min(state, method.attempt(economy, state.point), key=attrgetter("error"))
    given = start is not False and (start is not None or market._own_start is not None)
    moved = np.append(  # a start has no attributes for an empty zone
        state.point.levels - first.levels, (state.point.attributes - first.attributes)[first.attributes != 0]
    )
    if not method.accepts(state) or (given and np.abs(moved).max() < SAME_POINT):
        return state, False
    if (rest := stabilised(Newton(), state)) is state:
        return state, True
    if rest is None:
        raise ConvergenceError(
            "No stable equilibrium found: the one that was reached is unstable, and neighbourhoods do not "
            "come to rest when they leave it. Weaken the tastes for endogenous attributes, the economies or "
            "your mechanisms, or list the equilibria with `--starts 20` or `market.equilibria()`.",
            iterations=method.iterations,
        )
    state = method.run(economy, rest.point)
    method.warnings.append(LEFT_UNSTABLE)
    return state, False


def first_point(market: Any, economy: Economy, start: StartGiven | None = None) -> Point:
    """Without a `start`, the market's own, if it has one. False is a cold start."""
    chosen = market._own_start if start is None else start
    return cold_start(economy) if chosen is None or chosen is False else warm_start(economy, chosen)


def resolve(formulation: str, data: LandData, solver: Any = None) -> str:
    """What `auto` means here, or the name once checked. No other solver takes the grey box of `reduced`."""
    unable = {name for one in built_ins(data) for name in one.unsupported}
    if formulation == "auto":
        pairs = sum(len(data.zones) ** 2 for reach in data.attributes.reaches if reach)
        suits = data.bids.size + pairs // 2 <= LARGEST_FOR_CLEARING and "clearing" not in unable
        formulation = "clearing" if suits or solver not in (None, OWN_SOLVER) else "reduced"
    if not isinstance(formulation, str) or formulation not in FORMULATIONS:
        raise InputError(
            f"There is no formulation '{formulation}'. {suggestion(formulation, ['auto', *FORMULATIONS])}"
        )
    for mechanism in built_ins(data):
        if formulation in mechanism.unsupported:
            able = listing([name for name in FORMULATIONS if name not in unable])
            raise InputError(
                f"The formulation {formulation} does not support {mechanism.name()}. Use one of {able}."
            )
    return formulation


def new_formulation(
    name: str, max_iterations: int | None = None, tol: float | None = None, **options: Any
) -> Formulation:
    """Options that are left at None or False are not passed on. `tol` among IPOPT's options is ours."""
    own = options.get("solver_options") if options.get("solver") in (None, OWN_SOLVER) else None
    if isinstance(own, Mapping) and "tol" in own:
        if tol not in (None, own["tol"]):
            raise InputError("tol is given twice, the second time in solver_options. Keep one.")
        tol, options["solver_options"] = own["tol"], {key: own[key] for key in own.keys() - {"tol"}}
    if tol is not None and not (isinstance(tol, Real) and TIGHTEST <= float(tol) <= LOOSEST):
        raise InputError(f"tol is {tol!r}. Give a number from {TIGHTEST:g} to {LOOSEST:g}.")
    kind, given = formulation_class(name), {option: value for option, value in options.items() if value}
    if given.get("solver") == OWN_SOLVER and "solver_options" in kind.options:
        del given["solver"]
    for option in given.keys() - set(kind.options):
        takers = [other for other in FORMULATIONS if option in formulation_class(other).options]
        raise InputError(f"The formulation {name} has no option '{option}'. It applies to {listing(takers)}.")
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations >= 0):
        raise InputError(f"max_iterations is {max_iterations!r}. Give a whole number, 0 or more.")
    return kind(max_iterations, tol, TARGET if tol is None else tol / 2, **given)


def require_memory(name: str, economy: Economy) -> None:
    needed = formulation_class(name).memory(economy)
    if needed < 1e8 or needed <= (free := psutil.virtual_memory().available):
        return
    fitting = [other for other in ("reduced", "newton") if formulation_class(other).memory(economy) <= free]
    remedy = f"Use {' or '.join(fitting)}, which would fit." if fitting else "Merge clusters, zones or types."
    if economy.joint_limits.weighs_agents:
        remedy = "Add fewer constraints, or state those on units as regulations."
    raise TooLargeError(
        f"The formulation {name} needs about {needed / 1e9:.2g} GB for this market, and "
        f"{free / 1e9:.2g} GB are free. {remedy}"
    )


def conclude(
    market: Any,
    name: str,
    method: Formulation,
    state: State,
    started: float,
    notes: list[str],
    constraint_prices: dict[str, dict[Any, float]] | None = None,
    known_stable: bool = False,
) -> LandResult:
    """The result, if the state passes the check."""
    economy, city = state.economy, state.answer()
    residuals = check.residuals(city)
    if failed := check.failures(residuals, method.tol):
        raise ConvergenceError(_failure(name, method, state, failed), city, residuals, method.iterations)
    require_agreement(
        city.data, economy.layout, economy.rent_groups, city.rents, economy.scaling.unit * state.units
    )
    run = Run(
        formulation=name,
        solver=method.solver_name,
        iterations=method.iterations,
        seconds=perf_counter() - started,
        build_seconds=method.build_seconds,
        variables=method.variables,
        constraints=method.constraints,
        history=tuple(method.history),
    )
    if method.attempts > 1 + (LEFT_UNSTABLE in method.warnings):
        notes = [*notes, f"It took continuation, in {method.attempts} solves."]
    return LandResult(
        market,
        run,
        residuals,
        city,
        state,
        tuple(notes),
        tuple(method.warnings),
        constraint_prices,
        known_stable,
    )


def _failure(name: str, method: Formulation, state: State, failed: dict[str, float]) -> str:
    if (
        np.isfinite(state.log_new[state.economy.layout.buildable]).all()
        and not np.isfinite(state.condition("terms")).all()
    ):
        cause = "a mechanism's term is not finite there"
        remedy = "Look in it for a logarithm, a root or a division that 0 or a negative number can reach."
    elif method.accepts(state):
        cause = "the point it found fails the check"
        remedy = "Try a larger tol, another formulation, or rounder units."
    elif method.remaining <= 0:
        cause, remedy = "iteration limit reached", "Raise max_iterations, or try another formulation."
    else:
        cause, remedy = method.status, "Try another formulation, or smaller mu and lambda."
    if state.economy.caps:
        remedy += " The rent caps may also leave too few homes for everyone. If so, raise them."
    errors = listing([f"{condition} {error:.1e}" for condition, error in failed.items()], most=8)
    return (
        f"No equilibrium found ({name}, {method.solver_name}, {counted(method.iterations, 'iteration')}): "
        f"{cause}.\nResiduals above {method.tol or check.TOLERANCE:g}: {errors}. {remedy}"
    )


def passes_check(state: State) -> bool:
    return not check.failures(check.residuals(state.answer()))


def equilibrium_near(economy: Economy, start: Point, max_iterations: int = 400) -> State | None:
    """The equilibrium that Newton's method reaches, if any. It has not been through the check."""
    state = converge(Newton(max_iterations), economy, start)
    return state if state.error <= ACCEPTED else None
