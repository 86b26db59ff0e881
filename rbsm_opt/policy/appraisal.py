"""The baseline against the optimum, in the tables of a result."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.land import LandResult
from rbsm_opt.land.interface import answer_in, data_of, economies, x_log_x
from rbsm_opt.policy.outcomes import ABSOLUTE, Outcomes
from rbsm_opt.policy.quantities import quantities_of
from rbsm_opt.policy.reading import Objective
from rbsm_opt.policy.rent_level import assumption
from rbsm_opt.policy.result import LABELS, Optimality, PolicyResult
from rbsm_opt.policy.search import Candidate
from rbsm_opt.policy.variables import OutcomeVariables
from rbsm_opt.solvers.criteria import TOLERANCE, Criteria, value_of
from rbsm_opt.tables import Settings
from rbsm_opt.words import listing

ALIKE = 1e-6  # the difference in merit, per option, within which two starts reach the same optimum
STEEP = 1e3  # a shadow price without units, at which a miss within the tolerance begins to matter


class Appraisal:
    """Made while the model holds the baseline's values, and asked for its `result` at the optimum's."""

    def __init__(
        self,
        baseline: LandResult,
        outcomes: Outcomes,
        criteria: Criteria,
        outcome_variables: OutcomeVariables,
        goal: Objective | None,
    ) -> None:
        self.baseline, self.outcomes, self.criteria, self.goal = baseline, outcomes, criteria, goal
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
        criteria, outcomes = self.criteria, self._outcomes(optimum)
        alike = ALIKE * best.space.economy.layout.active.sum()
        return PolicyResult(
            baseline=self.baseline,
            optimum=optimum,
            sense="maximize" if criteria.sign > 0 else "minimize",
            objective_name=self.goal.title if self.goal else criteria.objective.name,
            objective=value_of(criteria.objective.expr),
            baseline_objective=self.objective_before,
            decisions=_decisions(best),
            constraints=self._constraints(best),
            outcomes=outcomes,
            incidence=self._incidence(optimum, outcomes["change"]),
            rent_level=assumption(optimum),
            depends_on_rent_level=any(outcome.kind in ABSOLUTE for outcome in self.used),
            starts=starts,
            hits=sum(bool(best.merit - other.merit <= alike) for other in found),
            agreement=distance,
            run=run,
            residual=optimum.residual,
            warnings=(*warnings, *self._shortcomings(best, optimality, starts - len(found), starts)),
            optimality=optimality,
        )

    def _shortcomings(self, best: Candidate, optimality: Optimality, lost: int, starts: int) -> Iterator[str]:
        criteria = self.criteria
        loss = criteria.sign * (self.objective_before - value_of(criteria.objective.expr))
        if lost:
            yield f"{lost} of {starts} starts did not converge."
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

    def _outcomes(self, optimum: LandResult) -> pd.DataFrame:
        """Welfare, outlay and each term of the objective."""
        outlay = self.outcomes.read(Settings.of({"outcome": "outlay"}, "outlay"))
        markets = self.outcomes.baseline, quantities_of(optimum)
        terms = [outlay, *(outcome for _, outcome in (self.goal.terms if self.goal else ()))]
        rows = {"welfare": [self.baseline.welfare, optimum.welfare]}
        for outcome in terms:
            rows.setdefault(outcome.title, [float(outcome.values(market)[0]) for market in markets])
        table = pd.DataFrame.from_dict(rows, "index", columns=["baseline", "optimum"]).rename_axis("outcome")
        return table.assign(change=table["optimum"] - table["baseline"])

    def _constraints(self, best: Candidate) -> pd.DataFrame:
        rows = []
        for row, before, price in zip(self.criteria.rows, self.rows_before, best.prices, strict=True):
            binds = min(row.value - row.lower, row.upper - row.value) <= TOLERANCE * row.size
            gain = price if row.lower == row.upper else abs(price) * binds
            rows.append((row.name, row.where, row.lower, row.upper, before, row.value, binds, gain))
        columns = ["constraint", "where", "lower", "upper", "baseline", "optimum", "binding", "shadow_price"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def _incidence(self, optimum: LandResult, changes: pd.Series) -> pd.DataFrame:
        """The gains add up to that in welfare."""
        benefit, counts = optimum.benefit(self.baseline), data_of(optimum).counts
        rows = [
            ("cluster", agent, gain, gain / count if count else np.nan)
            for (agent, gain), count in zip(benefit.items(), counts, strict=True)
        ]
        if data_of(optimum).free_entry:
            gains = _supply_gains(optimum) - _supply_gains(self.baseline)
        else:
            gains = pd.Series(
                {"owners and suppliers": changes["welfare"] + changes["outlay"] - benefit.sum()}
            )
        rows += [(str(party), "", gain, np.nan) for party, gain in gains.items()]
        rows.append(("public purse", "", 0.0 - changes["outlay"], np.nan))
        return pd.DataFrame(rows, columns=["party", "agent", "gain", "gain_per_agent"])


def _decisions(best: Candidate) -> pd.DataFrame:
    parts = [
        one.selection.labels.assign(
            instrument=one.name, kind=one.kind, value=values, lower=one.lower, upper=one.upper
        )
        for one, values in best.space.by_instrument(best.decisions)
    ]
    keys = list(
        dict.fromkeys([*LABELS, *(key for one in best.space.instruments for key in one.selection.by)])
    )
    table = pd.concat(parts, ignore_index=True).reindex(
        columns=["instrument", "kind", *keys, "value", "lower", "upper"]
    )
    table[keys] = table[keys].astype(object).fillna("")
    return table


def _supply_gains(result: LandResult) -> pd.Series:
    """Owners get the rents of the stock. Builders get their profits, with the value of sites and permits."""
    data, found = data_of(result), answer_in(result)
    rents, new = np.nan_to_num(found.rents), found.new_units
    margins = rents[..., None] + data.construction_subsidies - economies.unit_costs(data, new)
    sites = x_log_x(new) - new * (1 + np.log(np.where(data.sizes > 0, data.sizes, 1.0)))[..., None]
    return pd.Series(
        {"owners": (data.stock * rents).sum(), "builders": (new * margins - sites / data.lambda_).sum()}
    )
