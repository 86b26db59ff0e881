"""The best continuous choices from several starts, and what to say if none meets the constraints."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InfeasibleError, prefixed
from rbsm_opt.land.data import Array
from rbsm_opt.land.solving import equilibrium_near
from rbsm_opt.policy.clearing import relaxed
from rbsm_opt.policy.program import Miss, Program, Trial
from rbsm_opt.policy.reduced import stepped
from rbsm_opt.policy.subproblem import EXACT, Candidate, Effort
from rbsm_opt.policy.variables import values_of
from rbsm_opt.solvers import IPOPT_NAME
from rbsm_opt.solvers.expressions import Tangents
from rbsm_opt.words import counted, names

PENALTIES = (1e2, 1e4, 1e6)  # for missing a constraint by its scale, in units of the objective's
REACH = 2.0  # of a random start from the mildest policy, in scaled decisions
MOST_ALONE = 4  # constraints that are each tried as the only one to give way
UNMET = "the constraints are not met"
REMEDY = "Loosen a constraint, widen the bounds or add an instrument. More starts may get closer."


class Search(Effort):
    """Levels and projects stay as they are in each start."""

    def run(self, start: Trial, excused: Collection[str] = ()) -> Candidate | None:
        """The best policy nearby, under the least penalty at which the constraints are met.

        With constraints `excused`, the one that comes closest to meeting them.
        """
        method = stepped if self.formulation == "reduced" and len(self.program.moving) else relaxed
        for penalty in PENALTIES:
            found = method(self, start, penalty, excused)
            if found is None or found.miss <= EXACT["tol"]:
                return found
            start = found
        self.status = UNMET
        return None

    def candidates(self, starts: list[Trial]) -> list[Candidate]:
        """If the first start fails, the constraints may be at fault, so that is settled before the others."""
        first = self.run(starts[0])
        if first is None and self.remaining > 0:
            self._require_defined()
            feasible = self._feasible_start(starts)
            first = feasible and self.run(feasible)
        found = [first, *(self.run(start) for start in starts[1:] if self.remaining > 0)]
        if any(found):
            return list(filter(None, found))
        remedy = "Try more starts, narrower bounds or the other formulation."
        if unmet := [miss["constraint"] for miss in self.program.misses(self.program.table(*self.ended()))]:
            remedy = f"The search ended without meeting {names(unmet)}. {remedy}"
        how = f"({self.formulation}, {IPOPT_NAME}, {counted(self.iterations, 'iteration')}): {self.status}"
        remedy = remedy if self.remaining > 0 else "Raise max_iterations."
        raise ConvergenceError(f"No optimum found {how}. {remedy}", iterations=self.iterations)

    def ended(self) -> tuple[Array, Array]:
        """The choices and the readings at which the last run has left the program's variables."""
        return values_of(self.program.choices), np.array(list(map(values_of, self.program.readings)))

    def _require_defined(self) -> None:
        """Name a function that has no value or no slope there."""
        program, rows = self.program, self.program.rows_that_can_bind(*self.ended())
        titles = [program.criteria.goal.name, *(program.names[n] for n in rows)]
        Tangents(titles, [program.functions[n] for n in (0, *(1 + rows))]).require_defined()

    def _feasible_start(self, starts: list[Trial]) -> Candidate | None:
        """A policy that meets the constraints, or an `InfeasibleError`. None if the search itself fails."""
        every = list(dict.fromkeys(row.name for row in self.program.criteria.rows))
        closest, together = self._closest(starts, every) if every else (None, [])
        if not (closest and together):
            return closest
        at_fault = set(compress(self.program.names, np.abs(closest.prices) > 1e-4))
        at_fault |= {miss["constraint"] for miss in together}
        involved, alone = [name for name in every if name in at_fault], list[Miss]()
        heading = f"No policy was found that meets {names(involved)}"
        if len(involved) == 1:
            raise refusal(f"{heading}.", together, alone=True)
        for name in involved[:MOST_ALONE]:
            with suppress(ConvergenceError):
                found, missed = self._closest([closest], [name])
                if found and not missed:
                    return found
                alone += missed
        how = "the others kept" if alone else "all giving way"
        raise refusal(f"{heading} together. With {how}:", alone or together, alone=bool(alone))

    def _closest(self, starts: list[Trial], excused: list[str]) -> tuple[Candidate | None, list[Miss]]:
        """The policy that misses these constraints least, and how it does so in the market solved again."""
        found = filter(None, (self.run(start, excused) for start in starts))
        best = max(found, key=lambda candidate: candidate.merit, default=None)
        misses = self.program.misses(self.program.solved_again(best)[2]) if best else ()
        return best, [miss for miss in misses if miss["constraint"] in excused]


def refusal(heading: str, misses: Iterable[Miss], alone: bool) -> InfeasibleError:
    table = pd.DataFrame(misses).assign(alone=alone)
    return InfeasibleError("\n".join([heading, *table.pop("sentence"), REMEDY]), table)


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
    inside = mildest + 0.01 * np.abs(loosening) * (high + low - 2 * mildest)
    for n in range(len(found), count):
        wanted = random.uniform(low, high) if n else np.where(menu.of_each("is_cap")[moving], low, inside)
        for pull in 0.0, 0.5, 1.0:
            choices = first.copy()
            choices[moving] = wanted + pull * (safe - wanted)
            economies = (world.space.economy_at(world.space.within_bounds(choices)) for world in worlds)
            states: Any = list(map(equilibrium_near, economies, (world.start for world in worlds)))
            if all(states):
                found.append(Trial(choices, worlds, states))
                break
    if found:
        return found
    with prefixed("Even the mildest limits within the bounds are too tight.\n", InfeasibleError):
        for world in worlds:
            world.with_policy(program.menu.values(program.mildest)).check()
    raise ConvergenceError("The market has no equilibrium to start from in these bounds. Let them include 0.")
