"""From the best policy to its result, with the baseline beside it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.land import LandResult
from rbsm_opt.land.interface import Array
from rbsm_opt.policy.choice.menu import Menu
from rbsm_opt.policy.choice.projects import Project
from rbsm_opt.policy.outcomes import ABSOLUTE, Outcome, Outcomes
from rbsm_opt.policy.proof import ALIKE
from rbsm_opt.policy.quantities import quantities_of
from rbsm_opt.policy.reading import Objective
from rbsm_opt.policy.rent_level import assumption
from rbsm_opt.policy.result import LABELS, Decided, Optimality, PolicyResult, label_columns
from rbsm_opt.policy.search import Candidate
from rbsm_opt.policy.variables import OutcomeVariables
from rbsm_opt.solvers.criteria import TOLERANCE, Criteria, value_of
from rbsm_opt.tables import Settings
from rbsm_opt.words import listing

STEEP = 1e3  # a shadow price without units, at which a miss within the tolerance begins to matter


class Verdict:
    """Made while the model holds the baseline's values, and asked for its `result` at the optimum's."""

    def __init__(
        self,
        menu: Menu,
        baseline: LandResult,
        outcomes: Outcomes,
        criteria: Criteria,
        outcome_variables: OutcomeVariables,
        goal: Objective | None,
    ) -> None:
        self.baseline, self.outcomes, self.criteria, self.goal = baseline, outcomes, criteria, goal
        self.menu, self.outcome_variables = menu, outcome_variables
        self.used = outcome_variables.among(criteria.variables).outcomes
        self.objective_before = value_of(criteria.objective.expr)
        self.baseline_is_allowed = all(row.is_met for row in criteria.rows)
        self.rows_before = [row.value for row in criteria.rows]

    def result(
        self,
        run: Run,
        optimum: LandResult,
        distance: float,
        best: Candidate,
        optimality: Optimality,
        found: list[Candidate],
        starts: int,
        warnings: list[str],
    ) -> PolicyResult:
        alike, after = ALIKE * best.space.economy.layout.active.sum(), quantities_of(optimum)
        values = np.concatenate([values for _, values in best.space.by_instrument(best.decisions)])
        now = [row.value for row in self.criteria.rows]
        return self.stated(
            optimum,
            self.decided(values),
            lambda outcome: outcome.values(after),
            objective=value_of(self.criteria.objective.expr),
            baseline_objective=self.objective_before,
            constraints=self.constraint_table(self.rows_before, now, best.prices),
            starts=starts,
            hits=sum(bool(best.merit - other.merit <= alike) for other in found),
            agreement=distance,
            run=run,
            residual=optimum.residual,
            warnings=(*warnings, *self._shortcomings(best, optimality, starts - len(found), starts)),
            optimality=optimality,
        )

    def decided(self, values: Array, projects: Sequence[Project] = ()) -> Decided:
        return Decided(self.menu.settings, self.menu.space.keys, values, projects, self.goal is not None)

    def stated(
        self, optimum: LandResult, decided: Decided, after: Callable[[Outcome], Array], **findings: Any
    ) -> PolicyResult:
        """`after` gives an outcome's values at the optimum, and `findings` are the result's other fields."""
        welfare = self.baseline.welfare, optimum.welfare - decided.cost
        return PolicyResult(
            baseline=self.baseline,
            optimum=optimum,
            sense="maximize" if self.criteria.sign > 0 else "minimize",
            objective_name=self.goal.title if self.goal else self.criteria.objective.name,
            decisions=decision_table(self.menu, decided),
            outcomes=outcome_table(self.goal, self.outcomes, welfare, after),
            rent_level=assumption(optimum),
            depends_on_rent_level=any(outcome.kind in ABSOLUTE for outcome in self.used),
            _decided=decided,
            **findings,
        )

    def _shortcomings(self, best: Candidate, optimality: Optimality, lost: int, starts: int) -> Iterator[str]:
        criteria = self.criteria
        loss = criteria.sign * (self.objective_before - value_of(criteria.objective.expr))
        if lost:
            yield f"{lost} of {starts} starts did not converge to a proved optimum."
        if optimality.dependent:
            yield (
                f"The shadow prices of {listing([repr(name) for name in optimality.dependent])} need not be "
                "unique: where they bind, they repeat one another, a bound or what the market does anyway. "
                "Those given are the smallest that fit, and hold only if bounds that repeat move together."
            )
        prices = zip(criteria.rows, np.abs(best.prices) / criteria.size, strict=True)
        for name in dict.fromkeys(row.name for row, price in prices if price * row.size > STEEP):
            yield (
                f"'{name}' leaves almost no room, so its shadow price holds only for a tiny change, and may "
                "stand for an infinite one. Loosen it a little."
            )
        if self.baseline_is_allowed and not best.space.mildest.any() and loss > TOLERANCE * criteria.size:
            yield "This local optimum is worse than no policy at all. Try more starts."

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
    outlay = outcomes.read(Settings.of({"outcome": "outlay"}, "outlay"))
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
        names, funded = zip(
            *((one.name, float(one in decided.projects)) for one in menu.projects), strict=True
        )
        table = pd.DataFrame({"project": names, "value": funded, "lower": 0.0, "upper": 1.0})
        parts.append(table.assign(instrument="project", kind="project"))
    keys = list(dict.fromkeys([*LABELS, *(key for part in parts for key in label_columns(part))]))
    table = pd.concat(parts, ignore_index=True).reindex(
        columns=["instrument", "kind", *keys, "value", "lower", "upper"]
    )
    table[keys] = table[keys].astype(object).fillna("")
    return table
