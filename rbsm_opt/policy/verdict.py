"""From the best policy to its result, with the baseline beside it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.policy.choice.menu import Menu
from rbsm_opt.policy.choice.projects import Project
from rbsm_opt.policy.criteria import TOLERANCE, Criteria, value_of
from rbsm_opt.policy.outcomes import ABSOLUTE, Outcome, Outcomes
from rbsm_opt.policy.proof import ALIKE
from rbsm_opt.policy.quantities import quantities_of
from rbsm_opt.policy.reading import Objective
from rbsm_opt.policy.rent_level import assumption
from rbsm_opt.policy.result import LABELS, Decided, PolicyResult, label_columns
from rbsm_opt.policy.search import Candidate
from rbsm_opt.policy.statement import Statement
from rbsm_opt.policy.variables import OutcomeVariables
from rbsm_opt.words import names


@dataclass(eq=False)
class Verdict:
    """Made while the model holds the baseline's values, and asked for its `result` at the optimum's."""

    menu: Menu
    baseline: LandResult
    outcomes: Outcomes
    criteria: Criteria
    outcome_variables: OutcomeVariables
    goal: Objective | None
    statement: Statement

    def __post_init__(self) -> None:
        criteria, statement = self.criteria, self.statement
        none = np.zeros(len(self.menu.frame.keys) + len(self.menu.projects))
        self.objective_before, written = statement.at(none, lambda one: one.parts(self.outcomes.baseline))
        self.rows_before = np.array([row.value for row in criteria.rows])
        self.rows_before[statement.with_own] = np.nan
        free = np.delete(np.array(criteria.rows), statement.with_own)
        self.baseline_is_allowed = all(row.is_met for row in free) and np.isfinite(written).all()

    def result(
        self, optimum: LandResult, found: list[Candidate], starts: int, warnings: list[str], **findings: Any
    ) -> PolicyResult:
        """Of a search by IPOPT, whose best candidate comes first in `found`."""
        best = found[0]
        alike, after = ALIKE * best.space.economy.layout.active.sum(), quantities_of(optimum)
        values = np.concatenate([values for _, values in best.space.by_instrument(best.decisions)])
        criteria, objective = self.criteria, value_of(self.criteria.objective.expr)
        loss = criteria.sign * (self.objective_before - objective)
        if self.baseline_is_allowed and not best.space.mildest.any() and loss > TOLERANCE * criteria.size:
            raise ConvergenceError("The only local optimum found is worse than no policy. Try more starts.")
        if len(found) < starts:
            warnings.append(f"{starts - len(found)} of {starts} starts did not converge to a proved optimum.")
        if blank := dict.fromkeys(row.name for row in compress(criteria.rows, np.isnan(best.prices))):
            warnings.append(
                f"Shadow prices of {names(blank)} are blank where many would fit: the constraint repeats "
                "others or a bound, or leaves almost no room. Loosen it a little to see what it costs."
            )
        now = [row.value for row in criteria.rows]
        return self.stated(
            optimum,
            self.decided(values),
            lambda outcome: outcome.values(after),
            objective=objective,
            baseline_objective=self.objective_before,
            constraints=self.constraint_table(self.rows_before, now, best.prices),
            starts=starts,
            hits=sum(bool(best.merit - other.merit <= alike) for other in found),
            residual=optimum.residual,
            warnings=tuple(warnings),
            **findings,
        )

    def decided(self, values: Array, projects: Sequence[Project] = ()) -> Decided:
        funded = np.array([one in projects for one in self.menu.projects], float)
        return Decided(self.menu.frame, values, projects, self.statement, funded)

    def stated(
        self, optimum: LandResult, decided: Decided, after: Callable[[Outcome], Array], **findings: Any
    ) -> PolicyResult:
        """`after` gives an outcome's values at the optimum, and `findings` are the result's other fields."""
        used = self.outcome_variables.among(self.criteria.variables).outcomes
        welfare = self.baseline.welfare, optimum.welfare - decided.cost
        return PolicyResult(
            baseline=self.baseline,
            optimum=optimum,
            sense="maximize" if self.criteria.sign > 0 else "minimize",
            objective_name=self.goal.title if self.goal else self.criteria.objective.name,
            decisions=decision_table(self.menu, decided),
            outcomes=outcome_table(self.goal, self.outcomes, welfare, after),
            rent_level=assumption(optimum),
            depends_on_rent_level=any(outcome.kind in ABSOLUTE for outcome in used),
            _decided=decided,
            **findings,
        )

    def constraint_table(
        self, before: Iterable[float], after: Iterable[float], prices: Array
    ) -> pd.DataFrame:
        rows = []
        for row, old, new, price in zip(self.criteria.rows, before, after, prices, strict=True):
            binds = min(new - row.lower, row.upper - new) <= TOLERANCE * row.size
            gain = price if row.lower == row.upper else abs(price) * binds
            rows.append((row.name, row.where, row.lower, row.upper, old, new, binds, gain))
        columns = ["constraint", "where", "lower", "upper", "baseline", "optimum", "binding", "shadow_price"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def outcome_table(
    goal: Objective | None, outcomes: Outcomes, welfare: Sequence[float], after: Callable[[Outcome], Array]
) -> pd.DataFrame:
    """Welfare, outlay and each term of the objective."""
    rows = {"welfare": list(welfare)}
    outlay = outcomes.named("outlay")
    for outcome in outlay, *(outcome for _, outcome in (goal.terms if goal else ())):
        rows.setdefault(
            outcome.title, [float(outcome.values(outcomes.baseline)[0]), float(after(outcome)[0])]
        )
    table = pd.DataFrame.from_dict(rows, "index", columns=["baseline", "optimum"]).rename_axis("outcome")
    return table.assign(change=table["optimum"] - table["baseline"])


def decision_table(menu: Menu, decided: Decided) -> pd.DataFrame:
    parts = [
        one.selection.labels.assign(
            instrument=one.name,
            kind=one.kind,
            value=values,
            lower=one.levels[0] if one.levels else one.lower,
            upper=one.levels[-1] if one.levels else one.upper,
        )
        for one, values in menu.space.split(decided.values)
    ]
    if menu.projects:
        offered = [one.name for one in menu.projects]
        table = pd.DataFrame({"project": offered, "value": decided.funded, "lower": 0.0, "upper": 1.0})
        parts.append(table.assign(instrument="project", kind="project"))
    keys = list(dict.fromkeys([*LABELS, *(key for part in parts for key in label_columns(part))]))
    table = pd.concat(parts, ignore_index=True).reindex(
        columns=["instrument", "kind", *keys, "value", "lower", "upper"]
    )
    table[keys] = table[keys].astype(object).fillna("")
    return table
