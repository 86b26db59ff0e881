"""A chosen policy in other circumstances: the range of its outcomes, and how often its constraints hold."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal import appraise
from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import InputError
from rbsm_opt.policy.account import FORMS, Wording
from rbsm_opt.policy.criteria import TOLERANCE, Row, read_rules
from rbsm_opt.policy.result import Decided, PolicyResult
from rbsm_opt.policy.worlds import FORMULATION, World, reached
from rbsm_opt.scenarios.plan import Scenarios, Variant, idle_axes, variants_of
from rbsm_opt.scenarios.runner import FAILURES, CaseResult, attempt, check_choice, run_all
from rbsm_opt.words import counted, listing

NUMBERS = {"lower": float, "upper": float, "value": float, "holds": bool}
SHOWN = ["least", "median", "most"]
QUANTILES = {"least": 0.0, "low": 0.05, "median": 0.5, "high": 0.95, "most": 1.0}


@dataclass(frozen=True, eq=False, repr=False)
class StressTest(Result):
    """How a policy's fixed decisions fare in other scenarios. Made by `stress`.

    Every change is from the scenario's own baseline, and every outcome is in its own units. A range over the
    solved scenarios has the columns `mean`, `least`, `low` (5%), `median`, `high` (95%) and `most`.

    Attributes
    ----------
    policy : PolicyResult
        The policy that was tested.
    scenarios : DataFrame
        By scenario: a column for each of its labels, its `status`, whether the constraints `all_hold`, its
        `residual`, the `reason` for a failure, and `warnings`.
    values : DataFrame
        By scenario, outcome and where it is measured: `baseline`, `with_policy` and `change`.
    outcomes : DataFrame
        The range of each outcome, by outcome, where and `of`, which is "with_policy" or "change".
    constraints : DataFrame
        By constraint and where it applies: its `lower` and `upper` bounds, the range of its value, and the
        share of scenarios in which it `holds`.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    policy: PolicyResult
    scenarios: pd.DataFrame
    values: pd.DataFrame
    outcomes: pd.DataFrame
    constraints: pd.DataFrame
    run: Run
    residual: float
    warnings: tuple[str, ...]

    @property
    def effects(self) -> pd.DataFrame:
        """The range of each change, by outcome and where, with 0 for what is only rounding."""
        table = self.outcomes[self.outcomes.index.get_level_values("of") == "change"].droplevel("of")
        return table.mask(table.abs() < 1e-9, 0.0)

    def overview(self) -> Overview:
        table, solved = self.scenarios, int((self.scenarios["status"] == "solved").sum())
        words, units, lines = self.policy._words, self.policy.market.units, []
        for name, rows in self.constraints.groupby("constraint", sort=False):
            least = rows.index.get_level_values("where")[int(rows["holds"].argmin())]
            share = f"holds in {rows['holds'].min():.0%} of the scenarios"
            if len(rows) > 1 > rows["holds"].min():
                share = f"fails most often for '{words[str(name)].place(least)}', where it {share}"
            lines.append(f"'{name}' {share}.")
        if len(self.constraints) > 1:
            lines.append(f"All constraints hold in {table['all_hold'].mean():.0%}.")
        effects = []
        for (outcome, where), *figures in self.effects[SHOWN].itertuples():
            if any(figures) and not outcome.endswith("by agent"):
                worded = words[""] if outcome == "objective" else Wording(units, FORMS.get(outcome, ""))
                effects.append([outcome, units.name("submarket", where), *map(worded, figures)])
        cells = pd.DataFrame(effects, columns=["outcome", "where", *SHOWN])
        return Overview(
            f"Policy tried in {counted(len(table), 'scenario')}",
            f"{self.run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            [*lines, "Its effect, from each scenario's own baseline:"],
            cells.loc[:, (cells != "").any()].to_string(index=False),
            qualifier=f", of which {len(table) - solved:,} failed" if solved < len(table) else "",
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {name: getattr(self, name) for name in ("scenarios", "outcomes", "constraints", "values")}
        decisions = {"decisions": self.policy.decisions.copy()}
        return {name: one.reset_index() for name, one in tables.items()} | decisions

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "converged": bool((self.scenarios["status"] == "solved").all()),
            "kind": "stress",
            "scenarios": len(self.scenarios),
            "status": self.scenarios["status"].value_counts(sort=False).to_dict(),
            "all_hold": float(self.scenarios["all_hold"].mean()),
        }


@sparing_inputs
def stress(
    policy: PolicyResult,
    scenarios: Scenarios,
    *,
    executor: Executor | str = "processes",
    workers: int | None = None,
) -> StressTest:
    """Solve each scenario without and with a policy's decisions, which stay as they were chosen.

    Parameters
    ----------
    policy
        A result of `optimize`.
    scenarios
        A sweep's file or dictionary, or `draws` from a calibration.
    executor, workers
        Where the scenarios run, as for `sweep`.

    Returns
    -------
    StressTest
        A scenario that fails stays in its table, and counts as one in which no constraint holds.

    Examples
    --------
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> import rbsm_opt as rb
    >>> best = rb.optimize(rb.load("models/prototype"), "models/prototype/policies/mixing.toml", starts=1)
    >>> with ThreadPoolExecutor(1) as here:  # too few scenarios to be worth starting processes
    ...     tested = stress(best, {"vary": {"setting": "mu", "times": [0.9, 1.1]}}, executor=here)
    >>> len(tested.scenarios)
    2
    """
    started = perf_counter()
    if not isinstance(policy, PolicyResult):
        raise InputError(f"A stress test needs an optimum for one period, not a {type(policy).__name__}.")
    workers = check_choice(executor, workers)
    variants = variants_of(scenarios, policy.baseline.market)
    work = partial(attempt, _tested, policy._decided)
    found, _ = run_all(work, dict(enumerate(variants, 1)), executor, workers)
    return _gathered(policy, [one.labels for one in variants], found, perf_counter() - started)


def _tested(decided: Decided, scenario: Variant) -> CaseResult:
    """Of the objective's and welfare's values, only the change means anything."""
    (menu, values, statement), cost = decided, decided.cost
    baseline = reached(scenario.apply(menu.baseline.market), menu.baseline)
    before = after = World(menu, baseline)
    if projects := menu.funded(values):
        after = World(menu, baseline, projects)
    result, _ = after.proved(values, after.equilibrium(values))
    old, written_before = statement.at(0 * values, before.parts_in(baseline.city))
    new, written = statement.at(values, after.parts_in(result.city))

    appraisal = appraise(baseline, result, cost=cost)
    figures = {("objective", ""): (old, new, new - old)}
    figures["welfare", ""] = np.nan, np.nan, result.welfare - cost - baseline.welfare
    for title, table in ("{}", appraisal.overall), ("{} by agent", appraisal.by("agent")):
        for (where, measure), *own in table.itertuples():
            if measure not in ("agents", "welfare"):
                figures[title.format(measure), where] = tuple(own)
    gains = appraisal.incidence.query("party != 'cluster'").groupby("party", sort=False)["gain"]
    figures |= {("gain", str(party)): (np.nan, np.nan, x) for party, x in gains.sum(min_count=1).items()}

    rows = []  # the policy's own rules are read again, since a scenario may add to their groups
    for outcome, _, stated in read_rules(menu.settings, before.outcomes, baseline):
        if stated[0].name in statement.rules:
            origin = before.values(baseline.city, outcome) if stated[0].change else 0.0
            for row, value in zip(stated, after.values(result.city, outcome, cost) - origin, strict=True):
                rows.append(_judged(row, np.nan if row.unopened and not value else value, True))
    for n, row in enumerate(statement.rows):
        value = written[n] - (written_before[n] if row.change else 0.0)
        rows.append(_judged(row, value, not statement.has_own[n]))
    index = pd.MultiIndex.from_tuples(figures, names=["outcome", "where"])
    tables = {"values": pd.DataFrame(figures.values(), index, ["baseline", "with_policy", "change"])}
    tables["rules"] = pd.DataFrame(rows, columns=["constraint", "where", *NUMBERS]).astype(NUMBERS)
    warnings = " ".join(dict.fromkeys([*baseline.warnings, *result.warnings]))
    cells = {"status": "solved", "all_hold": tables["rules"]["holds"].all(), "residual": appraisal.residual}
    return CaseResult(cells | {"warnings": warnings}, tables)


def _judged(row: Row, value: float, is_shown: bool) -> tuple[Any, ...]:
    """A constraint that asks nothing is NaN, and one that cannot hold is infinite."""
    fails = np.isinf(value) or max(row.lower - value, value - row.upper) > TOLERANCE * row.size
    shown = value if is_shown and np.isfinite(value) else np.nan
    return row.name, row.where, row.lower, row.upper, shown, not fails


def _gathered(policy: PolicyResult, labels: Any, found: dict[int, CaseResult], seconds: float) -> StressTest:
    numbers = pd.Index(found, name="scenario")
    cells = pd.DataFrame([one.cells for one in found.values()], numbers)
    if not (solved := {n: one.tables for n, one in found.items() if one.tables}):
        status, reason = cells[["status", "reason"]].iloc[0]
        raise FAILURES[status](f"No scenario was solved. In the first: {reason}")
    cells = cells.reindex(columns=["status", "all_hold", "residual", "reason", "warnings"])
    texts = cells[["reason", "warnings"]].astype(object).fillna("")
    cells = cells.assign(all_hold=cells["all_hold"].eq(True), **texts)
    values = pd.concat({n: tables["values"] for n, tables in solved.items()}, names=["scenario"])
    rules = pd.concat(tables["rules"] for tables in solved.values())
    both = values[["with_policy", "change"]].rename_axis(columns="of").stack().dropna()
    by_rule = rules.groupby(["constraint", "where"], sort=False)
    constraints = by_rule[["lower", "upper"]].first().join(_ranges(by_rule["value"]))
    labels = pd.DataFrame(labels, numbers)
    return StressTest(
        policy,
        pd.concat([labels, cells], axis=1),
        values,
        _ranges(both.groupby(["outcome", "where", "of"], sort=False)),
        constraints.assign(holds=by_rule["holds"].sum().astype(float) / len(found)),
        Run(FORMULATION, "NumPy", 0, seconds),
        float(cells["residual"].max()),
        (*idle_axes(labels, [one.tables for one in found.values()]), *_doubts(cells)),
    )


def _ranges(groups: Any) -> pd.DataFrame:
    return pd.DataFrame({"mean": groups.mean()} | {name: groups.quantile(q) for name, q in QUANTILES.items()})


def _doubts(cells: pd.DataFrame) -> Iterator[str]:
    for column, remark in ("reason", " The ranges leave them out."), ("warnings", ""):
        if len(texts := cells.loc[cells[column] != "", column]):
            where = listing([str(n) for n in texts.index])
            more = f" The column '{column}' has the others." if texts.nunique() > 1 else ""
            yield f"Scenario{'s' if len(texts) > 1 else ''} {where}: {texts.iloc[0]}{remark}{more}"
