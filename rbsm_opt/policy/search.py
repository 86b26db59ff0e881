"""The best continuous choices from several starts, and what to say if none meets the constraints."""

from collections.abc import Collection
from dataclasses import dataclass, field

from rbsm_opt.policy.clearing import relaxed
from rbsm_opt.policy.program import Program, Trial
from rbsm_opt.policy.reduced import stepped
from rbsm_opt.policy.subproblem import EXACT, Candidate, Effort

PENALTIES = (1e2, 1e4, 1e6)  # for missing a constraint by its scale, in units of the objective's
UNMET = "the constraints are not met"


@dataclass(eq=False, kw_only=True)
class Search(Effort):
    """Levels and projects stay as they are in each start."""

    program: Program
    formulation: str
    warnings: list[str] = field(default_factory=list)

    def run(self, start: Trial, excused: Collection[str] = ()) -> Candidate | None:
        """The best policy nearby, under the least penalty at which the constraints are met.

        With constraints `excused`, the one that comes closest to meeting them.
        """
        method = stepped if self.formulation == "reduced" and len(self.program.moving) else relaxed
        for penalty in PENALTIES:
            found = method(self.program, self, start, penalty, excused)
            if found is None or found.miss <= EXACT["tol"]:
                return found
            start = found
        self.status = UNMET
        return None
