"""Every formulation of one market side by side, failures included; and its tables as LaTeX."""

from __future__ import annotations

import copy
import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any, Self

import pandas as pd

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.errors import ConvergenceError, InputError, suggestion
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.common import chosen, total_run
from rbsm_opt.scenarios.runner import OF_A_METHOD, CaseResult

__all__ = ["Comparison", "compare", "comparison"]

AGREEMENT = 1e-6  # the largest distance at which two answers count as the same
COLUMNS = {  # of numbers, each with its format in print
    "variables": ",d",
    "constraints": ",d",
    "build_seconds": ".2f",
    "solve_seconds": ".2f",
    "iterations": ",d",
    "residual": ".0e",
    "distance": ".0e",
}
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after the end of a row, these would belong to it
    | {sign: f"\\text{name}{{}}" for sign, name in _NAMED.items()}
)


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
    start = perf_counter()
    table, results = _attempt_all(market, formulations, options)
    if not results:
        raise ConvergenceError("\n".join(["No formulation solved the model.", *_reasons(table)]), table)
    runs = [result.run for result in results.values()]
    solvers = ", ".join(dict.fromkeys(run.solver for run in runs))
    run = total_run(", ".join(results), solvers, runs, perf_counter() - start)
    warnings = dict.fromkeys(warning for result in results.values() for warning in result.warnings)
    return Comparison(table, results, run, max(r.residual for r in results.values()), tuple(warnings))


class WithLatex(Result):
    """A result whose tables can be written as LaTeX."""

    _writes_latex = False

    def latex(self) -> dict[str, str]:
        """Each of the `tables` as a `tabular`, by name, without the columns of messages.

        Returns
        -------
        dict of str
        """
        texts = {}
        for name, table in self.tables().items():
            headings = {heading: heading.replace("_", " ") for heading in table.columns if " " not in heading}
            shown = table.drop(columns=["message", "reason"], errors="ignore")
            texts[name] = tabular(shown.rename(columns=headings))
        return texts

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
        shown = self.table[["status"]].rename_axis(None)
        for name, style in COLUMNS.items():
            cells = ["-" if pd.isna(cell) else format(cell, style) for cell in self.table[name]]
            shown[name.replace("_seconds", " s")] = cells
        solved = f"{len(self.results)} of {len(self.table)} formulations solved the model"
        return Overview(solved + verdict, table=shown.to_string(), footnotes=_reasons(self.table))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"comparison": self.table.reset_index()}

    def summary(self) -> dict[str, Any]:
        status = self.table["status"].to_dict()
        return super().summary() | {"status": status, "agree": self.agree, "distance": self.largest_distance}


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
        raise InputError(rows[names[0]]["reason"])  # the fault is in the options
    for name, result in results.items():
        distances = [result.distance(other) for rival, other in results.items() if rival != name]
        rows[name]["distance"] = max((math.inf if math.isnan(d) else d for d in distances), default=math.nan)
    dtypes = {name: "Int64" if style == ",d" else "float" for name, style in COLUMNS.items()}
    table = pd.DataFrame([*rows.values()], names, ["status", *COLUMNS, "reason"]).astype(dtypes)
    return table.rename(columns={"reason": "message"}).rename_axis("formulation"), results


def rivals_of(market: Market, options: Mapping[str, Any]) -> Mapping[str, Callable[[], Result]]:
    """A call for each way to solve the market."""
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
    start = perf_counter()
    try:
        result = solve()
    except (InputError, ConvergenceError, MemoryError) as error:
        row = CaseResult.of_failure(error, OF_A_METHOD).cells
        if isinstance(error, ConvergenceError):
            row["solve_seconds"], row["iterations"] = perf_counter() - start, error.iterations
            row["residual"] = pd.Series(error.residuals, dtype=float).max(skipna=False)
        return row, None
    row = {name: value for name, value in vars(result.run).items() if name in COLUMNS}
    row |= {"solve_seconds": result.run.seconds - result.run.build_seconds, "residual": result.residual}
    return row | {"status": "solved", "reason": " ".join(result.warnings)}, result


def _reasons(table: pd.DataFrame) -> list[str]:
    unsolved = table[table["status"] != "solved"]
    return [f"{row.Index} {row.status}: {row.message}" for row in unsolved.itertuples()]


def tabular(table: pd.DataFrame) -> str:
    """It needs no LaTeX package, and users' labels in it stay text."""
    alignment = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    cells = table.astype(object).map(_cell).rename(columns=_cell)
    text = cells.to_latex(index=False, escape=False, column_format=alignment)
    return re.sub(r"(?m)^\\(top|mid|bottom)rule$", r"\\hline", text)  # those need the package booktabs


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return re.sub(r"-(?=-)", "-{}", re.sub(r"[\s\x00-\x1f\x7f]+", " ", value).translate(_ESCAPES))
    if pd.isna(value):
        return "--"
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return f"${text.replace(',', '{,}')}$"
