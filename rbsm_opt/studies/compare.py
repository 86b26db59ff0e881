"""Every formulation of one market side by side, failures included."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Market, Overview, Result
from rbsm_opt.errors import ConvergenceError, InputError, is_out_of_memory
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.common import chosen, solve_options, total_run
from rbsm_opt.scenarios.runner import CaseResult
from rbsm_opt.solvers import OWN_SOLVER

__all__ = ["Comparison", "compare", "comparison"]

AGREEMENT = 1e-6  # the largest distance at which two answers count as the same
COLUMNS = ["variables", "constraints", "build_seconds", "solve_seconds", "iterations", "residual", "distance"]
COUNTS = "variables", "constraints", "iterations"
OF_A_METHOD = {"refused": InputError, "failed": ConvergenceError}  # the method's doing, and not the model's


def compare(market: Market, formulations: Iterable[str] | None = None, **options: Any) -> pd.DataFrame:
    """Solve a market from a cold start with each formulation, and give a row for each.

    Parameters
    ----------
    market
        Of any kind. An infeasible one raises `InfeasibleError`.
    formulations
        The names of those to run. By default, all. For a rental market with something to fit, they are
        methods of `fit`.
    **options
        These go to `market.solve`, but `start` is refused. For a land market, `tol` is the largest residual
        that the check may find, at which every formulation stops. A rental market takes none.

    Returns
    -------
    DataFrame
        `status` is 'solved', 'failed' or 'refused' (the formulation does not support the model), and
        `message` says why. `distance` is the largest relative difference from the other solved formulations.
        `tol` is the one that was asked for, if any.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> rb.compare(rb.load("models/prototype"), ["clearing", "newton"])["status"].tolist()
    ['solved', 'solved']
    """
    return _attempt_all(market, formulations, options)[0]


def comparison(market: Market, formulations: Iterable[str] | None = None, **options: Any) -> Comparison:
    """As `compare`, with the results themselves. Raises `ConvergenceError` if there are none.

    Parameters
    ----------
    market, formulations, **options
        As in `compare`.

    Returns
    -------
    Comparison
        The `table`, and the `results` by formulation.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> found = comparison(rb.load("models/prototype"), ["clearing", "newton"])
    >>> found.agree
    True
    """
    start = perf_counter()
    table, results = _attempt_all(market, formulations, options)
    if not results:
        raise ConvergenceError("\n".join(["No formulation solved the model.", *_reasons(table)]), table)
    return Comparison(market, table, results, perf_counter() - start)


class Comparison(Result):
    """The table of `compare`, with the result of each formulation. Made by `comparison`.

    Parameters
    ----------
    market, table, results
        As below.
    seconds
        The time taken.

    Attributes
    ----------
    market : Market
        The one that was solved.
    table : DataFrame
        By formulation: its `status`, its `variables` and `constraints`, `build_seconds`, `solve_seconds`,
        `iterations`, `residual`, its largest relative `distance` from the others, any `tol` that was asked
        for, and a failure's `message`.
    results : dict
        The result of each formulation that solved the market, by name.
    largest_distance : float
        The largest relative difference between two of the answers.
    agree : bool or None
        Whether all answers are within 1e-6, or 100 times a looser `tol`; None if there is only one.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    def __init__(self, market: Market, table: pd.DataFrame, results: Mapping, seconds: float) -> None:
        self.market, self.table, self.results = market, table, results
        self.largest_distance = float(table["distance"].max())
        allowed, runs = np.fmax(AGREEMENT, 100 * table["tol"].max()), [one.run for one in results.values()]
        self.agree = bool(self.largest_distance <= allowed) if len(results) > 1 else None
        solvers = ", ".join(dict.fromkeys(run.solver for run in runs))
        self.run = total_run(", ".join(results), solvers, runs, seconds)
        self.residual = max(one.residual for one in results.values())
        self.warnings = tuple(dict.fromkeys(text for one in results.values() for text in one.warnings))

    def overview(self) -> Overview:
        verdict = {
            None: "so there is nothing to compare it with",
            True: f"and they agree to {self.largest_distance:.0e}",
            False: f"but they disagree by up to {self.largest_distance:.1e}",
        }[self.agree]
        numbers = self.table[[*COLUMNS, "tol"]].astype(float).dropna(axis=1, how="all")
        shown = self.table[["status"]].join(numbers).rename_axis(None)
        solved = f"{len(self.results)} of {len(self.table)} formulations solved the model, {verdict}"
        return Overview(solved, table=printed(shown), footnotes=_reasons(self.table))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"comparison": self.table.reset_index()}

    def summary(self) -> dict[str, Any]:
        own = {"status": self.table["status"].to_dict(), "agree": self.agree, "tol": self.table["tol"].max()}
        return super().summary() | own | {"distance": self.largest_distance}


def _attempt_all(market: Market, names: Any, options: Mapping) -> tuple[pd.DataFrame, dict[str, Result]]:
    rivals = rivals_of(market, options)
    names = chosen(names, rivals, "formulation", "compare")
    rows, results = {}, {}
    with progress_bar("Comparing", len(names), "formulations") as bar:
        for name in names:
            rows[name], result = row_of(rivals[name])
            if result is not None:
                results[name] = result
            bar.update()
    if options and all(row["status"] == "refused" for row in rows.values()):
        raise InputError(rows[names[0]]["reason"])  # the fault is in the options
    for name, result in results.items():
        distances = [result.distance(other) for rival, other in results.items() if rival != name]
        rows[name]["distance"] = max((math.inf if math.isnan(d) else d for d in distances), default=math.nan)
        rows[name]["reason"] = " ".join(result.warnings)
    table = pd.DataFrame([*rows.values()], names, ["status", *COLUMNS, "tol", "reason"])
    dtypes = dict.fromkeys(COLUMNS, "float") | dict.fromkeys(COUNTS, "Int64")
    table = table.assign(tol=float(tol_in(options, options.get("solver")))).astype(dtypes)
    return table.rename(columns={"reason": "message"}).rename_axis("formulation"), results


def tol_in(options: Mapping[str, Any], solver: Any) -> Any:
    """Among the options of the package's own solver, `tol` means the same."""
    own = options.get("solver_options") if solver in (None, OWN_SOLVER) else None
    return options.get("tol") or dict(own or {}).get("tol", math.nan)


def rivals_of(market: Market, options: Mapping[str, Any]) -> Mapping[str, Callable[[], Result]]:
    """A call for each way to solve the market."""
    if not isinstance(market, Market):
        raise InputError(f"Expected a market, not {type(market).__name__}. Get one with load(folder).")
    options = solve_options(market, **options)
    for option in options.keys() & {"start", "formulation"}:
        raise InputError(f"A comparison starts each of its `formulations` cold. Leave out '{option}'.")
    if hasattr(market, "rivals"):
        for option in options:
            raise InputError(f"Comparing {market.kind} markets takes no options. Leave out '{option}'.")
        return dict(market.rivals())
    if market.kind == "land":  # from the market's own start, every formulation would agree in no steps
        options["start"] = False
    return {name: partial(market.solve, name, **options) for name in market.formulations}


def row_of(solve: Callable[[], Result]) -> tuple[dict[str, Any], Result | None]:
    """A failure that is not the method's own is raised."""
    start = perf_counter()
    try:
        result = solve()
    except Exception as error:
        if not (isinstance(error, InputError | ConvergenceError) or is_out_of_memory(error)):
            raise
        row = CaseResult.of_failure(error, OF_A_METHOD).cells
        if isinstance(error, ConvergenceError):
            row["solve_seconds"], row["iterations"] = perf_counter() - start, error.iterations
            row["residual"] = pd.Series(error.residuals, dtype=float).max(skipna=False)
        return row, None
    row = {name: value for name, value in vars(result.run).items() if name in COLUMNS} | {"status": "solved"}
    row |= {"solve_seconds": result.run.seconds - result.run.build_seconds, "residual": result.residual}
    return row, result


def printed(table: pd.DataFrame) -> str:
    table = table.rename(columns=lambda name: name.replace("_", " ")).rename_axis(columns=None)
    return table.to_string(float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.3g}", na_rep="-")


def _reasons(table: pd.DataFrame) -> list[str]:
    unsolved = table[table["status"] != "solved"]
    return [f"{row.Index} {row.status}: {row.message}" for row in unsolved.itertuples()]
