"""One attempt at a case, whose failure is a row like any other."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, RbsmError
from rbsm_opt.scenarios.common import reason

FAILURES: dict[str, type[RbsmError]] = {  # by status
    "invalid": InputError,
    "infeasible": InfeasibleError,
    "not converged": ConvergenceError,
    "crashed": RbsmError,
}
OF_A_METHOD: dict[type[Exception], str] = {  # in a comparison, where the model is not at fault
    InputError: "refused",
    ConvergenceError: "failed",
    MemoryError: "failed",
}
_ONE_AT_A_TIME = threading.Lock()  # neither Pyomo nor IPOPT's linear solver is safe between threads


@dataclass(frozen=True, eq=False)
class CaseResult:
    """A case's cells in its study's table, and the result tables that are kept."""

    cells: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of_failure(cls, error: BaseException) -> "CaseResult":
        status = next((name for name, kind in FAILURES.items() if isinstance(error, kind)), "crashed")
        return cls({"status": status, "reason": reason(error)})


def attempt(work: Callable[..., CaseResult], *arguments: Any) -> CaseResult:
    with _ONE_AT_A_TIME:
        try:
            return work(*arguments)
        except Exception as error:
            return CaseResult.of_failure(error)
