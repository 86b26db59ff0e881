"""Several starts of a search: where they are, and what to say if none is feasible."""

from contextlib import suppress
from itertools import compress

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InfeasibleError, prefixed
from rbsm_opt.land.solving import equilibrium_near
from rbsm_opt.land.starts import warm_start
from rbsm_opt.land.system import State
from rbsm_opt.policy.program import Miss, Program, Trial
from rbsm_opt.policy.proof import prove
from rbsm_opt.policy.search import Search
from rbsm_opt.policy.subproblem import Candidate
from rbsm_opt.solvers import IPOPT_NAME
from rbsm_opt.words import counted, listing, names

REACH = 2.0  # of a random start from the mildest policy, in scaled decisions
MOST_ALONE = 4  # constraints that are each tried as the only one to give way
REMEDY = "Loosen a constraint, widen the bounds or add an instrument. More starts may get closer."


def starts_for(program: Program, settled: Trial | None, count: int, seed: int) -> list[Trial]:
    """The mildest policy or the `settled` one, then random ones with the same levels and projects.

    Limits may leave no equilibrium. Such a policy is drawn towards the loosest limits until it has one. A
    cap starts at its strictest, since one that does not bind has no slope to follow.
    """
    menu, moving, first = program.menu, program.moving, settled.choices if settled else program.mildest
    worlds, random, found = program.worlds(first), np.random.default_rng(seed), [settled] if settled else []
    lower, upper = (bound[moving] for bound in program.bounds(worlds))
    mildest, loosening = np.clip(0.0, lower, upper), np.sign(menu.space.on_room.sum(axis=0))[moving]
    low, high = np.maximum(lower, mildest - REACH), np.minimum(upper, mildest + REACH)
    safe = np.select([loosening > 0, loosening < 0], [upper, lower], mildest)
    is_cap = np.array([one.is_cap for one in menu.instruments for _ in one.lower], bool)[moving]
    for n in range(len(found), count):
        inside = mildest + 0.01 * np.abs(loosening) * (high + low - 2 * mildest)
        wanted = random.uniform(low, high) if n else np.where(is_cap, low, inside)
        for pull in 0.0, 0.5, 1.0:
            choices, states = first.copy(), list[State]()
            choices[moving] = wanted + pull * (safe - wanted)
            for world in worlds:
                economy = world.space.economy_at(world.space.within_bounds(choices))
                states += filter(None, [equilibrium_near(economy, warm_start(economy, world.baseline))])
            if len(states) == len(worlds):
                found.append(Trial(choices, worlds, states))
                break
    if found:
        return found
    with prefixed("Even the mildest limits within the bounds are too tight.\n", InfeasibleError):
        for world in worlds:
            world.with_policy(program.menu.values(program.mildest)).check()
    raise ConvergenceError("The market has no equilibrium to start from in these bounds. Let them include 0.")


def candidates(search: Search, starts: list[Trial]) -> list[Candidate]:
    """If the first start fails, the constraints may be at fault, so that is settled before the others."""
    program = search.program
    first = search.run(starts[0])
    if first is None and search.remaining > 0:
        program.require_defined()
        feasible = _feasible_start(search, starts)
        first = feasible and search.run(feasible)
    found = [first, *(search.run(start) for start in starts[1:] if search.remaining > 0)]
    if any(found):
        return list(filter(None, found))
    remedy = "Try more starts, narrower bounds or the other formulation."
    if unmet := [miss.constraint for miss in program.written.misses(program.table(*program.present()))]:
        remedy = f"The search ended without meeting {names(unmet)}. {remedy}"
    raise ConvergenceError(
        f"No optimum found ({search.formulation}, {IPOPT_NAME}, {counted(search.iterations, 'iteration')}): "
        f"{search.status}. {remedy if search.remaining > 0 else 'Raise max_iterations.'}",
        iterations=search.iterations,
    )


# When no policy meets the constraints: which are in the way, and how close one can get


def _feasible_start(search: Search, starts: list[Trial]) -> Candidate | None:
    """A policy that meets the constraints, or an `InfeasibleError`. None if the search itself fails."""
    program = search.program
    every = list(dict.fromkeys(row.name for row in program.criteria.rows))
    closest, together = _closest(search, starts, every) if every else (None, [])
    if not (closest and together):
        return closest
    at_fault = {*compress(program.names, np.abs(closest.prices) > 1e-4), *(m.constraint for m in together)}
    involved = [name for name in every if name in at_fault]
    heading = f"No policy was found that meets {listing([repr(name) for name in involved])}"
    if len(involved) == 1:
        raise refusal(f"{heading}.", together, alone=True)
    alone: list[Miss] = []
    for name in involved[:MOST_ALONE]:
        with suppress(ConvergenceError):
            found, missed = _closest(search, [closest], [name])
            if found and not missed:
                return found
            alone += missed
    if alone:
        raise refusal(f"{heading} together. With the others kept:", alone, alone=True)
    raise refusal(f"{heading} together. With all giving way:", together, alone=False)


def _closest(search: Search, starts: list[Trial], excused: list[str]) -> tuple[Candidate | None, list[Miss]]:
    """The policy that misses these constraints least, and how it misses them in the market solved again."""
    found = [candidate for start in starts if (candidate := search.run(start, excused))]
    if not found:
        return None, []
    best = max(found, key=lambda candidate: candidate.merit)
    misses = search.program.written.misses(prove(search.program, best).table)
    return best, [miss for miss in misses if miss.constraint in excused]


def refusal(heading: str, misses: list[Miss], alone: bool) -> InfeasibleError:
    table = pd.DataFrame(misses).assign(alone=alone)
    return InfeasibleError("\n".join([heading, *table.pop("sentence"), REMEDY]), table)
