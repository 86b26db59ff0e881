"""Tables for a paper. They need no LaTeX package, and users' labels in them stay text."""

from __future__ import annotations

import copy
import inspect
import math
import re
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.errors import ConvergenceError, InputError, suggestion
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.common import chosen, total_run
from rbsm_opt.scenarios.runner import OF_A_METHOD

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*"},  # after the end of a row, these would belong to it
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class WithLatex(Result):
    """A result whose tables can be written as LaTeX."""

    _writes_latex = False

    def latex(self) -> dict[str, str]:
        """Each of the `tables` as a `tabular`, by name, without the columns of messages.

        Returns
        -------
        dict of str
        """
        return {
            name: tabular(
                table.drop(columns=["message", "reason"], errors="ignore").rename(
                    columns=lambda heading: heading if " " in heading else heading.replace("_", " ")
                )
            )
            for name, table in self.tables().items()
        }

    def with_latex(self) -> Self:
        """The same result, which also saves each table as `<name>.tex`.

        Returns
        -------
        Result
            A copy.
        """
        vars(twin := copy.copy(self))["_writes_latex"] = True
        return twin

    def files(self) -> dict[str, Any]:
        written = self.latex() if self._writes_latex else {}
        return super().files() | {f"{name}.tex": text for name, text in written.items()}


def tabular(table: pd.DataFrame) -> str:
    alignment = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    cells = table.astype(object).map(_cell).rename(columns=_cell)
    text = cells.to_latex(index=False, escape=False, column_format=alignment)
    return re.sub(r"(?m)^\\(top|mid|bottom)rule$", r"\\hline", text)  # those need the package booktabs


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"-(?=-)", "-{}", re.sub(r"[\s\x00-\x1f\x7f]+", " ", value).translate(_ESCAPES))
    if pd.isna(value):
        return "--"
    if np.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return f"${text.replace(',', '{,}')}$"


# Every formulation of one market side by side, failures included.


__all__ = ["Comparison", "compare", "comparison"]

AGREEMENT = 1e-6  # the largest distance at which two answers count as the same

_COLUMNS: dict[str, tuple[type | str, str, str]] = {  # name: dtype, heading and format in print
    "status": (object, "status", ""),
    "variables": ("Int64", "variables", ",.0f"),
    "constraints": ("Int64", "constraints", ",.0f"),
    "build_seconds": (float, "build s", ".2f"),
    "solve_seconds": (float, "solve s", ".2f"),
    "iterations": ("Int64", "iterations", ",.0f"),
    "residual": (float, "residual", ".0e"),
    "distance": (float, "distance", ".0e"),
}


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
        These go to `market.solve`, but `start` is refused. A rental market takes none.

    Returns
    -------
    DataFrame
        `status` is 'solved', 'failed' or 'refused' (the formulation does not support the model), and
        `message` says why. `distance` is the largest relative difference from the other solved formulations.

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
    start = time.perf_counter()
    table, results = _attempt_all(market, formulations, options)
    if not results:
        raise ConvergenceError("\n".join(["No formulation solved the model.", *_reasons(table)]), table)
    runs = [result.run for result in results.values()]
    solvers = ", ".join(dict.fromkeys(run.solver for run in runs))
    run = total_run(", ".join(results), solvers, runs, time.perf_counter() - start)
    warnings = dict.fromkeys(warning for result in results.values() for warning in result.warnings)
    return Comparison(table, results, run, max(r.residual for r in results.values()), tuple(warnings))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(WithLatex):
    """The table of `compare`, with the result of each formulation. Made by `comparison`.

    Attributes
    ----------
    table : DataFrame
        By formulation: its `status`, its `variables` and `constraints`, `build_seconds`, `solve_seconds`,
        `iterations`, `residual`, its largest relative `distance` from the others, and a failure's `message`.
    results : dict
        The result of each formulation that solved the market, by name.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    table: pd.DataFrame
    results: Mapping[str, Result]
    run: Run
    residual: float
    warnings: tuple[str, ...]

    @property
    def largest_distance(self) -> float:
        """The largest relative difference between two of the answers."""
        return float(self.table["distance"].max())

    @property
    def agree(self) -> bool | None:
        """Whether all answers are the same; None if there is only one."""
        return self.largest_distance <= AGREEMENT if len(self.results) > 1 else None

    def overview(self) -> Overview:
        verdict = {
            None: ", so there is nothing to compare it with",
            True: f", and they agree to {self.largest_distance:.0e}",
            False: f", but they disagree by up to {self.largest_distance:.1e}",
        }[self.agree]
        shown = {
            heading: ["-" if pd.isna(cell) else format(cell, style) for cell in self.table[name]]
            for name, (_, heading, style) in _COLUMNS.items()
        }
        table = pd.DataFrame(shown, index=list(self.table.index)).to_string()
        solved = f"{len(self.results)} of {len(self.table)} formulations solved the model"
        return Overview(solved + verdict, table=table, footnotes=_reasons(self.table))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"comparison": self.table.reset_index()}

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "status": self.table["status"].to_dict(),
            "agree": self.agree,
            "distance": self.largest_distance,
        }


def _attempt_all(
    market: Market, names: Iterable[str] | None, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, Result]]:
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
        raise InputError(next(iter(rows.values()))["message"])  # the fault is in the options
    for name, result in results.items():
        distances = [result.distance(other) for rival, other in results.items() if rival != name]
        rows[name]["distance"] = max((math.inf if math.isnan(d) else d for d in distances), default=math.nan)
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="formulation"), [*_COLUMNS, "message"])
    return table.astype({name: dtype for name, (dtype, _, _) in _COLUMNS.items()}), results


def rivals_of(market: Market, options: Mapping[str, Any]) -> Mapping[str, Callable[[], Result]]:
    if not isinstance(market, Market):
        raise InputError(f"Expected a market, not {type(market).__name__}. Get one with load(folder).")
    if options.get("start") is not None:
        raise InputError("A comparison starts every formulation cold, to be fair. Leave out 'start'.")
    if "formulation" in options:
        raise InputError("A comparison has no option 'formulation'. Did you mean 'formulations'?")
    if hasattr(market, "rivals"):
        for option in options:
            raise InputError(f"Comparing {market.kind} markets takes no options. Leave out '{option}'.")
        return dict(market.rivals())
    parameters = inspect.signature(market.solve).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in options.keys() - parameters.keys():
            raise InputError(f"There is no option '{option}'. {suggestion(option, parameters)}")
    if "start" in parameters:  # from the market's own start, every formulation would agree in no steps
        options = {**options, "start": False}
    return {name: partial(market.solve, name, **options) for name in market.formulations}


def row_of(solve: Callable[[], Result]) -> tuple[dict[str, Any], Result | None]:
    """A failure that is not the method's own is raised."""
    start = time.perf_counter()
    try:
        result = solve()
    except tuple(OF_A_METHOD) as error:
        status = next(name for kind, name in OF_A_METHOD.items() if isinstance(error, kind))
        row: dict[str, Any] = {"status": status, "message": str(error) or "Out of memory."}
        if isinstance(error, ConvergenceError):
            row["solve_seconds"], row["iterations"] = time.perf_counter() - start, error.iterations
            row["residual"] = pd.Series(error.residuals, dtype=float).max(skipna=False)
        return row, None
    return {
        "status": "solved",
        "variables": result.run.variables,
        "constraints": result.run.constraints,
        "build_seconds": result.run.build_seconds,
        "solve_seconds": result.run.seconds - result.run.build_seconds,
        "iterations": result.run.iterations,
        "residual": result.residual,
        "message": " ".join(result.warnings),
    }, result


def _reasons(table: pd.DataFrame) -> list[str]:
    unsolved = table[table["status"] != "solved"]
    return [f"{row.Index} {row.status}: {row.message}" for row in unsolved.itertuples()]
