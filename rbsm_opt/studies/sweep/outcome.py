"""What a worker does with one scenario, and what it sends back."""

import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rbsm_opt.core import Market, Result
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, RbsmError
from rbsm_opt.studies.changes.change import Change
from rbsm_opt.studies.changes.draft import changed
from rbsm_opt.tables import InputWarning

FAILURES: dict[str, type[RbsmError]] = {
    "invalid": InputError,
    "infeasible": InfeasibleError,
    "not converged": ConvergenceError,
    "crashed": RbsmError,
}
RESULT_TABLES = {
    "land": (
        *("location", "rents", "supply", "bid_levels", "shadow_prices"),
        *("attributes", "regulation_costs", "vacancy", "spending"),
    ),
    "assignment": ("prices", "allocation", "chains"),
    "rental": ("prices", "occupancy"),
}
KEPT = {"land": ["rents", "shadow_prices"], "assignment": ["prices"], "rental": ["prices"]}
MEASURES = ("welfare", "total_profit", "mean_rent", "binding", "mean_min_price", "mean_max_price", "eta")
RUN = ("formulation", "solver", "iterations", "residual", "seconds")
COLUMNS = ("status", *MEASURES, *RUN, "reason", "warnings")

_ONE_AT_A_TIME = threading.Lock()  # neither Pyomo nor IPOPT's linear solver is safe between threads


@dataclass(frozen=True, eq=False)
class Outcome:
    """A scenario's cells in the sweep's table, and the result tables that are kept."""

    cells: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of_failure(cls, error: BaseException) -> "Outcome":
        status = next((name for name, kind in FAILURES.items() if isinstance(error, kind)), "crashed")
        text = str(error) if isinstance(error, RbsmError) else f"{type(error).__name__}: {error}"
        return cls({"status": status, "reason": " ".join(text.split())})


def attempt(
    market: Market, options: Mapping[str, Any], kept: Sequence[str], changes: Sequence[Change]
) -> Outcome:
    """Solve from a cold start, so that no answer depends on the order of the scenarios."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            result = changed(market, changes).solve(**options)
            tables = result.tables()
            cells = {"status": "solved", **_measures(result, tables)}
        except Exception as error:
            return Outcome.of_failure(error)
    doubts = [str(warning.message) for warning in caught if warning.category is InputWarning]
    cells["warnings"] = " ".join(dict.fromkeys([*doubts, *result.warnings]))
    return Outcome(cells, {name: tables[name] for name in kept if name in tables})


def _measures(result: Result, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    cells = {name: value for name, value in result.summary().items() if name in (*MEASURES, *RUN)}
    if "prices" in tables:
        means = tables["prices"][["min_price", "max_price"]].mean().dropna()
        return cells | means.add_prefix("mean_").to_dict()
    let = tables["rents"].dropna(subset="rent")
    return cells | {
        "mean_rent": float(let["rent"] @ let["units"] / let["units"].sum()),
        "binding": int(tables["regulation_costs"]["binding"].sum()),
    }
