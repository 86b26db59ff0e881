"""The trade-off between two objectives: the best of the first, for each level of the second."""

from collections.abc import Callable, Mapping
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
from rbsm_opt.policy.account import Wording
from rbsm_opt.policy.criteria import read_objective
from rbsm_opt.policy.problem import PolicyProblem, Start, formulation_for
from rbsm_opt.policy.result import FREE_ENTRY, PolicyResult, Searched, at_most, is_held
from rbsm_opt.progress import progress_bar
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
        first, second = self._words
        shown = self.table.assign(outlay=self.table["outlay"].round(6) + 0.0)
        formats: Any = {"first": first, "second": second, "outlay": some.market.units.flow}
        formats["price"] = partial(first.price, of=second)
        ascent = max(result.optimality.stationarity for result in self.results.values())
        is_assumed = some.depends_on_rent_level and is_held(some.optimum)
        standing = (
            "the best policy found" if isinstance(some.optimality, Searched) else "a proved local optimum"
        )
        return Overview(
            f"Trade-off found at {len(self.results)} of {counted(len(self.table), 'point')}, each {standing}",
            f"{run.formulation}, {run.solver}, {run.seconds:.3g} s",
            f"Largest residual {self.residual:.0e}. No feasible direction gains {at_most(ascent)}.",
            [f"First: {self.senses[0]} {self.names[0]}. Second: {self.senses[1]} {self.names[1]}."],
            shown.to_string(formatters=formats, na_rep=""),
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
    options: dict[str, Any] = {"starts": starts, "seed": seed, "max_iterations": max_iterations}
    problem = PolicyProblem(market, policy, formulation=formulation_for(formulation, solver), start=start)
    tracer = _Tracer(
        problem, partial(problem.solve, **options, solver=solver, solver_options=solver_options, log=log)
    )
    tracer.trace()
    results, (first, second) = dict(sorted(tracer.results.items())), tracer.goals
    warnings = [f"Point {n}: {warning}" for n, result in results.items() for warning in result.warnings]
    table = pd.DataFrame(
        tracer.rows.values(), list(tracer.rows), ["first", "second", "price", "outlay", "status"]
    )
    run, iterations = results[1].run, sum(result.run.iterations for result in results.values())
    return TradeOff(
        table=table.sort_index().rename_axis("point"),
        results=results,
        names=(first.title, second.title),
        senses=(first.sense, second.sense),
        baseline=tracer.baseline,
        run=Run(run.formulation, run.solver, iterations, perf_counter() - started),
        residual=max(result.residual for result in results.values()),
        warnings=(*tracer.warnings, *warnings),
        _words=(first.words, second.words),
    )


class _Tracer:
    """Solves for the two ends, then with the second objective held to evenly spaced levels between."""

    def __init__(self, problem: PolicyProblem, solve: Callable[[], PolicyResult]) -> None:
        self.model, self.solve, section = problem.model, solve, problem._settings.trade_off
        self.points = section.points
        first, second = problem._objective, read_objective(section, problem._outcomes)
        if first is None or second is None:
            remedy = 'Add [trade_off], with minimize = "segregation" or so.'
            raise section.error(None, f"a trade-off needs two objectives. {remedy}")
        self.goals, self.sums = (first, second), [problem._sum(first), problem._sum(second)]
        self.baseline = value_of(self.sums[0]), value_of(self.sums[1])
        # What counts as one unit of improvement in each.
        self.units = [
            float(Tangents(["objective"], [one]).sizes()[0]) * (1 if goal.sense == "maximize" else -1)
            for goal, one in zip(self.goals, self.sums, strict=True)
        ]
        self.results: dict[int, PolicyResult] = {}
        self.rows: dict[int, tuple[float, float, float, float, str]] = {}
        self.warnings: list[str] = []

    def trace(self) -> None:
        with progress_bar("Trade-off", self.points, "points") as bar:
            for point, main in (1, 0), (self.points, 1):
                self._optimize(point, main, TIE_BREAK)
                bar.update()
            levels = np.linspace(self.rows[1][1], self.rows[self.points][1], self.points)
            if (levels[-1] - levels[0]) / self.units[1] <= 1e-6:
                self.warnings.append("The two objectives do not conflict: one policy is best for both.")
                return
            for point, level in enumerate(levels[1:-1].tolist(), 2):
                self._hold(point, level)
                bar.update()

    def _hold(self, point: int, level: float) -> None:
        bounds = (level, self.sums[1], None) if self.units[1] > 0 else (None, self.sums[1], level)
        self.model.second_objective = pyo.Constraint(expr=bounds)
        try:
            self._optimize(point, 0, 0.0)
        except (ConvergenceError, InfeasibleError) as error:
            self.rows[point] = np.nan, level, np.nan, np.nan, "failed"
            self.warnings.append(f"Point {point}: {str(error).splitlines()[0]}")
        self.model.del_component("second_objective")

    def _optimize(self, point: int, main: int, tie_break: float) -> None:
        other = tie_break * self.units[main] / self.units[1 - main] * self.sums[1 - main]
        self.model.objective.set_value(self.sums[main] + other)
        self.model.objective.set_sense(getattr(pyo, self.goals[main].sense))
        self.results[point] = result = self.solve()
        price = np.nan if tie_break else result.constraints["shadow_price"]["second_objective", ""]
        outlay = result.outcomes["optimum"]["outlay"]
        self.rows[point] = value_of(self.sums[0]), value_of(self.sums[1]), price, outlay, "solved"
