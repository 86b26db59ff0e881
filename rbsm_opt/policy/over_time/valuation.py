"""A programme's objective and constraints over a forecast's path, with the meanings of its appraisal.

Each period's city gives an outcome a figure of its own, and one that recurs in every later period: the cost
and the subsidy of its new units, and what its cleared sites earn. So a criterion is a weighted sum:

    outcome[t] = own[t] + sum_(s < t) recurring[s],        criterion = sum_t weight[t] outcome[t]

The weights make a present value of money, add up new units, and take anything else from the last period.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.appraisal import MONEY, present_value_weights
from rbsm_opt.land import City, LandResult, measures
from rbsm_opt.land.data import Array
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.policy.account import Wording
from rbsm_opt.policy.criteria import read_objective, read_rules
from rbsm_opt.policy.outcomes import OF_COST, Outcome
from rbsm_opt.policy.over_time.schedule import Schedule, timed
from rbsm_opt.policy.selection import label_tuples
from rbsm_opt.policy.settings import PolicySettings

LABELS = ["role", "name", "period", "where"]


class Valuation:
    """Its `rows` are the objective, the constraints, and then the outcomes that are only reported."""

    def __init__(self, settings: PolicySettings, schedule: Schedule, last: LandResult) -> None:
        """`last` is the market of the baseline's last period."""
        self._outcomes, self._years = schedule.outcomes, schedule.scenario.years
        self._discount = settings.required("discount")
        self._read: dict[int, list[Outcome]] = defaultdict(list)
        self._entries: list[dict[str, Any]] = []
        keys = [key for key in ("maximize", "minimize", "constraint") if key in settings]
        stated = {key: [timed(one, self._years) for one in getattr(settings, key)] for key in keys}
        plain = settings.model_copy(update={key: [one.section for one in stated[key]] for key in keys})
        final = self._outcomes[self._years[-1]]
        if (objective := read_objective(plain, final)) is None:
            raise settings.error(None, 'there is no objective. Add one, such as maximize = "welfare".')
        self.objective = objective
        is_summed = all(outcome.kind in MONEY for _, outcome in objective.terms)
        self.words = {"": _over_time(objective.words, is_summed)}
        for (weight, outcome), term in zip(objective.terms, stated[objective.sense], strict=True):
            if term.dated:
                raise term.section.error("by", "an objective is one number. Remove by.")
            self._add(outcome, False, term.years, weight, role="objective", name=objective.title)
        for rule, one in zip(read_rules(plain, final, last), stated.get("constraint", []), strict=True):
            bounds: dict[str, Any] = {"lower": rule.lower, "upper": rule.upper, "change": rule.change}
            self._add(rule.outcome, one.dated, one.years, role="constraint", name=rule.name, **bounds)
            self.words[rule.name] = _over_time(
                rule.outcome.words, rule.outcome.kind in MONEY and not one.dated
            )
        reported = [final.named("welfare"), final.named("outlay"), *(one for _, one in objective.terms)]
        for title, outcome in {one.title: one for one in reported}.items():
            self._add(outcome, True, self._years, role="outcome", name=title)

        entries = pd.DataFrame(self._entries).fillna({"lower": -np.inf, "upper": np.inf})
        rows = entries.groupby(LABELS, sort=False)
        self.rows, entries["row"] = rows[["lower", "upper"]].first().reset_index(), rows.ngroup()
        self.sizes = rows["size"].sum().to_numpy()  # beside which a solver's errors are small
        self._weights, self._origin = {}, np.zeros(len(self.rows))
        self._costs = np.zeros((len(self.rows), len(schedule.lower)))
        for year in self._read:
            own = entries[entries["year"] == year]
            figures = self._figures(year, self._outcomes[year].baseline)
            shape, weights = (len(self.rows), len(figures)), own["weight"]
            self._weights[year] = sparse.csr_array((weights, (own["row"], own["figure"])), shape)
            np.add.at(self._costs, own["row"], np.outer(weights * own["of_cost"], schedule.costs(year)))
            changes = own[own["change"]]
            np.add.at(self._origin, changes["row"], changes["weight"] * figures[changes["figure"]])

    def values(self, cities: Mapping[int, City], decisions: Array) -> Array:
        return sum(starmap(self.part, cities.items()), self._costs @ decisions - self._origin)

    def part(self, year: int, city: City) -> Array:
        """What one period's city adds to each row."""
        return self._weights[year] @ self._figures(year, city) if year in self._weights else 0 * self._origin

    def _figures(self, year: int, city: City) -> Array:
        return np.concatenate([np.ravel(_own_and_recurring(one, city), "F") for one in self._read[year]])

    def _add(self, outcome: Outcome, dated: bool, years: list[int], factor: float = 1.0, **row: Any) -> None:
        """The rows of an outcome: for each of these years, or for all of them together."""
        row = {"lower": np.nan, "upper": np.nan, "change": False, **row}
        row["change"] |= outcome.kind == "outlay"
        spans = {"": self._span(outcome.kind, years)}
        if dated:
            spans = {str(year): {year: 1.0} for year in years if year > self._years[0]}
        for year in self._years:
            later = {key: sum(w for t, w in span.items() if t > year) for key, span in spans.items()}
            weights = {(key, 0): span.get(year, 0.0) for key, span in spans.items()}
            weights |= {(key, 1): later[key] * (outcome.kind in MONEY) for key in spans}
            if not any(weights.values()):
                continue
            first = 2 * sum(len(one.labels) for one in self._read[year])
            self._read[year].append(read := outcome.read_in(self._outcomes[year]))
            self._entries += [
                row
                | {"period": period, "where": ", ".join(key), "year": year, "figure": first + 2 * n + part}
                | {"weight": factor * weight, "size": abs(factor) * weight * read.sizes[n] * (part == 0)}
                | {"of_cost": OF_COST.get(outcome.kind, 0.0) * (part == 0)}
                for (period, part), weight in weights.items()
                for n, key in enumerate(label_tuples(read.labels))
                if weight
            ]

    def _span(self, kind: str, years: list[int]) -> dict[int, float]:
        """The weight of each of these periods in an outcome of the whole path."""
        if kind not in MONEY:
            return dict.fromkeys(years if kind == "new_units" else years[-1:], 1.0)
        weights = present_value_weights(self._years, self._discount)
        return {year: weights[self._years.index(year)] for year in years}


def _over_time(words: Wording, is_summed: bool) -> Wording:
    return replace(words, form="present value") if is_summed else words


def _own_and_recurring(outcome: Outcome, city: City) -> tuple[Array, Array]:
    """By group."""
    if outcome.kind == "welfare":
        standing = measures.building_cost(replace(city, new_units=0 * city.new_units))
        cost = measures.building_cost(city) - np.nan_to_num(standing, posinf=0.0, neginf=0.0)
        return np.array([measures.welfare(city)]), np.array([measures.site_values(city).sum() - cost])
    own = outcome.values(city)
    if outcome.kind not in ("outlay", "land_value"):
        return own, 0 * own
    roads = tuple(filter(None, [Roads.of(city.data)]))  # tolls do not recur
    at_rest = replace(city, new_units=0 * city.new_units, data=replace(city.data, mechanisms=roads))
    return own, own - outcome.values(at_rest)  # in which nothing is built or pulled down
