"""The trade-off between two objectives: the best of the first, for each level of the second."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import ConvergenceError, InfeasibleError
from rbsm_opt.land.result import FREE_ENTRY
from rbsm_opt.policy.account import Wording
from rbsm_opt.policy.criteria import SIGNS, read_objective
from rbsm_opt.policy.problem import PolicyProblem, formulation_for
from rbsm_opt.policy.result import PolicyResult, at_most, is_held
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.common import Start, total_run
from rbsm_opt.solvers.expressions import Tangents, value_of
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import counted

TIE_BREAK = 1e-4  # the weight of the other objective at each end, so that no end is needlessly bad at it


@dataclass(frozen=True, eq=False, repr=False)
class TradeOff(Result):
    """The best policies along the curve between two objectives. Made by `trade_off`.

    Points are numbered from 1, and run from the first objective's optimum to the second's.

    Attributes
    ----------
    table : DataFrame
        By point: the `first` and the `second` objective in their own units, the `price`, the `outlay` in
        money, and the `status`, "solved" or "failed". The price is the gain in the first objective from
        giving up one unit of the second. It is NaN at the two ends.
    results : dict
        The `PolicyResult` of each point that was solved.
    names, senses : pair of str
        The two objectives, and "maximize" or "minimize" for each.
    baseline : pair of floats
        Their values without any policy.
    attachments : dict
        Further files that `save` writes, such as a plot, as bytes by name.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    table: pd.DataFrame
    results: Mapping[int, PolicyResult]
    names: tuple[str, str]
    senses: tuple[str, str]
    baseline: tuple[float, float]
    run: Run
    residual: float
    warnings: tuple[str, ...]
    _words: tuple[Wording, Wording]
    attachments: Mapping[str, bytes] = field(default_factory=dict)

    def overview(self) -> Overview:
        run, some = self.run, self.results[1]
        (first, second), money, table = self._words, Wording(some.market.units, "money"), self.table
        prices = table["price"].map(partial(first.price, of=second), na_action="ignore")
        columns = first.column(table["first"]), second.column(table["second"]), prices
        shown = pd.concat([*columns, money.column(table["outlay"].round(6) + 0.0), table["status"]], axis=1)
        ascent = max(result.optimality.stationarity for result in self.results.values())
        is_assumed = some.depends_on_rent_level and is_held(some.optimum)
        standing = "the best policy found" if some.optimality.combinations > 1 else "a proved local optimum"
        return Overview(
            f"Trade-off found at {len(self.results)} of {counted(len(self.table), 'point')}, each {standing}",
            f"{run.formulation}, {run.solver}, {run.seconds:.3g} s",
            f"Largest residual {self.residual:.0e}. No feasible direction gains {at_most(ascent)}.",
            [f"First: {self.senses[0]} {self.names[0]}. Second: {self.senses[1]} {self.names[1]}."],
            shown.to_string(na_rep=""),
            [f"This assumes that {some.rent_level}. {FREE_ENTRY}"] if is_assumed else [],
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        decisions = pd.concat({n: result.decisions for n, result in self.results.items()}, names=["point"])
        return {"trade_off": self.table.reset_index(), "decisions": decisions.reset_index("point")}

    def summary(self) -> dict[str, Any]:
        objectives = {
            key: {"name": self.names[n], "sense": self.senses[n], "baseline": self.baseline[n]}
            for n, key in enumerate(("first", "second"))
        }
        return {**super().summary(), "kind": "trade_off", "points": len(self.results), **objectives}

    def files(self) -> dict[str, Any]:
        return {**super().files(), **self.attachments}


@sparing_inputs
def trade_off(
    market: Market,
    policy: Document,
    *,
    formulation: str = "auto",
    start: Start = None,
    starts: int | None = None,
    seed: int = 0,
    max_iterations: int | None = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    log: bool = False,
) -> TradeOff:
    """The curve between the policy's objective and the one in its `trade_off` section.

    It solves for the two ends, and then with the second objective held to evenly spaced levels between.

    Parameters
    ----------
    market
        A land market.
    policy
        A policy file or a dictionary. Its `trade_off` section has a second objective, and a number of
        `points` (7 by default, and at most 1,000).
    formulation, start, starts, seed, max_iterations, solver, solver_options, log
        As in `optimize`.

    Returns
    -------
    TradeOff
        Its `table` has a row for each point, failures included.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> policy = {
    ...     "minimize": "segregation",
    ...     "subsidy": [{"agent": "poor", "zone": "east", "bounds": [0, 1]}],
    ...     "trade_off": {"minimize": "outlay", "points": 2},
    ... }
    >>> curve = trade_off(rb.load("models/prototype"), policy, starts=1)
    >>> curve.table["first"].round(3).tolist()
    [0.012, 0.023]
    """
    started = perf_counter()
    problem = PolicyProblem(market, policy, formulation=formulation_for(formulation, solver), start=start)
    options: dict[str, Any] = {"starts": starts, "seed": seed, "max_iterations": max_iterations, "log": log}
    section = problem._menu.settings.trade_off
    first, second = problem._objective, read_objective(section, problem._outcomes)
    if first is None or second is None:
        remedy = 'Add [trade_off], with minimize = "segregation" or so.'
        raise section.error(None, f"a trade-off needs two objectives. {remedy}")
    sums, senses = [problem._sum(first), problem._sum(second)], (first.sense, second.sense)
    model, baseline = problem.model, (value_of(sums[0]), value_of(sums[1]))
    # What counts as one unit of improvement in each.
    units = Tangents(["objective"] * 2, sums).sizes() * [SIGNS[sense] for sense in senses]
    results, rows, warnings = {}, dict[int, Any](), list[str]()

    def optimize(point: int, main: int, tie_break: float) -> None:
        other = float(tie_break * units[main] / units[1 - main]) * sums[1 - main]
        model.objective.expr, model.objective.sense = sums[main] + other, getattr(pyo, senses[main])
        results[point] = result = problem.solve(**options, solver=solver, solver_options=solver_options)
        price = np.nan if tie_break else result.shadow_price("second_objective")
        rows[point] = *map(value_of, sums), price, result.outcomes["optimum"]["outlay"], "solved"
        warnings.extend(f"Point {point}: {warning}" for warning in result.warnings)
        bar.update()

    with progress_bar("Trade-off", section.points, "points") as bar:
        optimize(1, 0, TIE_BREAK)
        optimize(section.points, 1, TIE_BREAK)
        levels = np.linspace(rows[1][1], rows[section.points][1], section.points).tolist()
        if (levels[-1] - levels[0]) / units[1] <= 1e-6:
            warnings.append("The two objectives do not conflict: one policy is best for both.")
            levels = []
        for point, level in enumerate(levels[1:-1], 2):
            model.del_component("second_objective")
            held = sums[1] >= level if units[1] > 0 else sums[1] <= level
            model.second_objective = pyo.Constraint(expr=held)
            try:
                optimize(point, 0, 0.0)
            except (ConvergenceError, InfeasibleError) as error:
                rows[point] = np.nan, level, np.nan, np.nan, "failed"
                warnings.append(f"Point {point}: {str(error).splitlines()[0]}")
    table = pd.DataFrame(rows.values(), list(rows), ["first", "second", "price", "outlay", "status"])
    runs = [result.run for result in results.values()]
    return TradeOff(
        table=table.sort_index().rename_axis("point"),
        results=dict(sorted(results.items())),
        names=(first.title, second.title),
        senses=senses,
        baseline=baseline,
        run=total_run(runs[0].formulation, runs[0].solver, runs, perf_counter() - started),
        residual=max(result.residual for result in results.values()),
        warnings=tuple(warnings),
        _words=(first.words, second.words),
    )
