"""A programme's objective and constraints over a forecast's path, with the meanings of its appraisal.

Each period's city gives an outcome a figure of its own, and one that recurs in every later period: the cost
and the subsidy of its new units, and what its cleared sites earn. So a criterion is a weighted sum:

    outcome[t] = own[t] + sum_(s < t) recurring[s],        criterion = sum_t weight[t] outcome[t]

The weights make a present value of money, add up new units, and take anything else from the last period.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product, starmap
from typing import NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.appraisal import MONEY, present_value_weights
from rbsm_opt.land import City, LandResult, measures
from rbsm_opt.land.data import Array
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.policy.account import Wording
from rbsm_opt.policy.criteria import SIGNS, Objective, read_objective, read_rules
from rbsm_opt.policy.outcomes import OF_COST, Outcome
from rbsm_opt.policy.over_time.schedule import Schedule, timed
from rbsm_opt.policy.selection import joined
from rbsm_opt.policy.settings import PolicySettings


class Term(NamedTuple):
    """An outcome over some years: in each of them if it is `dated`, or else in all together."""

    name: str  # "" in the objective
    outcome: Outcome
    dated: bool
    years: list[int]
    weight: float = 1.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    change: bool = False

    @property
    def words(self) -> Wording:
        is_summed = self.outcome.kind in MONEY and not self.dated
        return replace(self.outcome.words, form="present value") if is_summed else self.outcome.words


def read_terms(
    settings: PolicySettings, schedule: Schedule, last: LandResult
) -> tuple[Objective, list[Term]]:
    """Those of the objective, signed so that more is better, and then of the constraints.

    `last` is the market of the baseline's last period.
    """
    years = schedule.scenario.years
    keys = [key for key in ("maximize", "minimize", "constraint") if key in settings]
    stated = {key: [timed(one, years) for one in getattr(settings, key)] for key in keys}
    plain = settings.model_copy(update={key: [one.section for one in stated[key]] for key in keys})
    if (goal := read_objective(plain, schedule.outcomes[years[-1]])) is None:
        raise settings.error(None, 'there is no objective. Add one, such as maximize = "welfare".')
    terms, rules = [], read_rules(plain, schedule.outcomes[years[-1]], last)
    for (weight, outcome), (section, dated, own) in zip(goal.terms, stated[goal.sense], strict=True):
        if dated:
            raise section.error("by", "an objective is one number. Remove by.")
        terms.append(Term("", outcome, False, own, SIGNS[goal.sense] * weight))
    for (outcome, _, rows), (section, dated, own) in zip(rules, stated.get("constraint", []), strict=True):
        terms.append(Term(rows[0].name, outcome, dated, own, 1.0, section.bounds(), section.change))
    return goal, terms


class Valuation:
    """The terms' sums, in `rows` by their name, period and labels."""

    def __init__(self, terms: Sequence[Term], schedule: Schedule, discount: float) -> None:
        years, read = schedule.scenario.years, cache(lambda one, year: one.read_in(schedule.outcomes[year]))
        places, entries = dict[tuple[str, str, str], int](), []
        for term in terms:
            for (period, weights), year in product(_weights(term, years, discount), years):
                later = sum(x for t, x in weights.items() if t > year) if term.outcome.kind in MONEY else 0.0
                if (both := term.weight * np.array([weights.get(year, 0.0), later])).any():
                    keys = [(term.name, period, where) for where in joined(read(term.outcome, year).labels)]
                    entries.append((term, year, [places.setdefault(key, len(places)) for key in keys], both))
        self.rows = pd.MultiIndex.from_tuples(places, names=["constraint", "period", "where"])
        self.sizes, self._origin, self.lower, self.upper = np.zeros((4, len(places)))
        self._costs = np.zeros((len(places), len(schedule.lower)))
        self._entries: dict[int, list[tuple[Outcome, list[int], Array]]] = {year: [] for year in years}
        for term, year, rows, both in entries:
            self._entries[year].append((outcome := read(term.outcome, year), rows, both))
            self.lower[rows], self.upper[rows] = term.bounds
            self.sizes[rows] += abs(both[0]) * outcome.sizes  # beside which a solver's errors are small
            self._costs[rows] += both[0] * OF_COST.get(outcome.kind, 0.0) * schedule.costs(year)
            if term.change or outcome.kind == "outlay":
                self._origin[rows] += both @ _own_and_recurring(outcome, schedule.outcomes[year].baseline)

    def values(self, cities: Mapping[int, City], decisions: Array) -> Array:
        return sum(starmap(self.part, cities.items()), self._costs @ decisions - self._origin)

    def part(self, year: int, city: City) -> Array:
        """What one period's city adds to each row."""
        total, figures = np.zeros(len(self.rows)), cache(lambda one: _own_and_recurring(one, city))
        for outcome, rows, both in self._entries[year]:
            total[rows] += both @ figures(outcome)
        return total


def _weights(term: Term, years: list[int], discount: float) -> Iterator[tuple[str, dict[int, float]]]:
    """For each of the term's periods, or for "" as the whole path, the weight of each year in it."""
    if term.dated:
        yield from ((str(year), {year: 1.0}) for year in term.years if year > years[0])
    elif term.outcome.kind in MONEY:
        weights = dict(zip(years, present_value_weights(years, discount), strict=True))
        yield "", {year: weights[year] for year in term.years}
    else:
        yield "", dict.fromkeys(term.years if term.outcome.kind == "new_units" else term.years[-1:], 1.0)


def _own_and_recurring(outcome: Outcome, city: City) -> Array:
    """[own or recurring, group]."""
    if outcome.kind == "welfare":
        standing = measures.building_cost(replace(city, new_units=0 * city.new_units))
        cost = measures.building_cost(city) - np.nan_to_num(standing, posinf=0.0, neginf=0.0)
        return np.array([[measures.welfare(city)], [measures.site_values(city).sum() - cost]])
    own = outcome.values(city)
    if outcome.kind not in ("outlay", "land_value"):
        return np.array([own, 0 * own])
    roads = tuple(filter(None, [Roads.of(city.data)]))  # tolls do not recur
    at_rest = replace(city, new_units=0 * city.new_units, data=replace(city.data, mechanisms=roads))
    return np.array([own, own - outcome.values(at_rest)])  # in which nothing is built or pulled down
