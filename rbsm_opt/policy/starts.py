"""Several starts of a search: where they are, where they run, and what to say if none is feasible.

The later starts of a large problem each get a process of their own, while this one takes the first.
"""

import pickle
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import compress

import cloudpickle
import loky
import numpy as np
import pandas as pd
import psutil

from rbsm_opt.errors import ConvergenceError, InfeasibleError, prefixed
from rbsm_opt.land.market import data_of
from rbsm_opt.land.solving import equilibrium_near
from rbsm_opt.land.starts import warm_start
from rbsm_opt.land.system import State
from rbsm_opt.policy.program import Miss, Program, Trial
from rbsm_opt.policy.proof import prove
from rbsm_opt.policy.search import Candidate, Search
from rbsm_opt.scenarios.runner import processes
from rbsm_opt.solvers import IPOPT_NAME
from rbsm_opt.words import counted, listing, names

REACH = 2.0  # of a random start from the mildest policy, in scaled decisions
MANY_BIDS = 50_000  # with fewer, a start takes less time than a new process
BYTES_PER_BID = 1_500  # that a search needs
DIED = (
    "The process of a start died, perhaps for lack of memory. The unfinished starts were run again here, "
    "so only time was lost."
)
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
    is_cap = np.repeat(
        [one.is_cap for one in menu.instruments], [len(one.lower) for one in menu.instruments]
    )[moving]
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
    raise ConvergenceError(
        "The market has no equilibrium to start from within these bounds. Let them include 0."
    )


def candidates(search: Search, starts: list[Trial]) -> list[Candidate]:
    """If the first start fails, the constraints may be at fault, so that is settled before the others."""
    program = search.program
    with _side_by_side(search, starts[1:]) as others:
        first = search.run(starts[0])
        if first is None and search.remaining > 0:
            program.require_defined()
            feasible = _feasible_start(search, starts)
            first = feasible and search.run(feasible)
        found = [first, *others]
    if any(found):
        return list(filter(None, found))
    remedy = "Try more starts, narrower bounds or the other formulation."
    if unmet := [miss.constraint for miss in program.misses(program.table(*program.present()))]:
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
    at_fault = {
        *compress(program.names, np.abs(closest.prices) > 1e-4),
        *(one.constraint for one in together),
    }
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
    misses = search.program.misses(prove(search.program, best).table)
    return best, [miss for miss in misses if miss.constraint in excused]


def refusal(heading: str, misses: list[Miss], alone: bool) -> InfeasibleError:
    table = pd.DataFrame(misses).assign(alone=alone)
    return InfeasibleError("\n".join([heading, *table.pop("sentence"), REMEDY]), table)


# Side by side


@contextmanager
def _side_by_side(search: Search, starts: list[Trial]) -> Iterator[Iterator[Candidate | None]]:
    """What each start leads to. Those that no other process takes are run here, when asked for."""
    with ExitStack() as stack:
        tasks: list[Future] = []
        if size := _processes(search, len(starts)):
            try:
                jobs = [
                    cloudpickle.dumps((replace(search, iterations=0, history=[]), start))
                    for start in starts[:size]
                ]
            except Exception as error:  # a user's mechanism may hold anything
                search.warnings.append(
                    f"The starts ran one after another, since the model cannot be pickled ({error}). "
                    "To run them side by side, take that object out of the model."
                )
            else:
                pool = stack.enter_context(processes(size))
                tasks = [pool.submit(_run, job) for job in jobs]
        yield _results(search, starts, tasks)


def _processes(search: Search, starts: int) -> int:
    """A log and a limit on all iterations both need the starts in turn."""
    bids = sum(data_of(one).bids.size for one in search.program.baselines)
    if (
        bids <= MANY_BIDS
        or search.log
        or search.external
        or search.max_iterations is not None
        or loky.cpu_count() < 2
    ):
        return 0
    room = psutil.virtual_memory().available // (3e8 + BYTES_PER_BID * bids) - 1
    return int(max(0, min(starts, loky.cpu_count(), room)))


def _results(search: Search, starts: list[Trial], tasks: list[Future]) -> Iterator[Candidate | None]:
    yield from (search.run(start) for start in starts[len(tasks) :] if search.remaining > 0)
    for start, task in zip(starts, tasks, strict=False):
        try:
            found, iterations, history = task.result()
        except BrokenExecutor:
            if DIED not in search.warnings:
                search.warnings.append(DIED)
            yield search.run(start)
            continue
        search.iterations += iterations
        search.history += history
        yield found and replace(found, worlds=start.worlds)


def _run(job: bytes) -> tuple[Candidate | None, int, list[float]]:
    search, start = pickle.loads(job)
    found = search.run(start)
    return found and replace(found, worlds=[]), search.iterations, search.history
