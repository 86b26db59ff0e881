"""What a policy is judged by: an objective and constraints, from its file or from the user's Pyomo model.

They are functions of three kinds of variable: the decisions and projects, the outcomes, and the user's own,
such as a t with t >= x and t >= -x. The last are no part of a policy. So with the others given, they take the
values that are best for the objective.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables, replace_expressions
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.result import state_of
from rbsm_opt.policy.account import Wording
from rbsm_opt.policy.outcomes import Outcome, Outcomes
from rbsm_opt.policy.selection import label_tuples
from rbsm_opt.policy.settings import Goal, PolicySettings, name_of
from rbsm_opt.policy.variables import OutcomeVariables, PartsOf
from rbsm_opt.solvers.expressions import Tangents, bounds_of, unfolded, value_of
from rbsm_opt.solvers.ipopt import solve_nlp
from rbsm_opt.words import names

TOLERANCE = 1e-6  # of a constraint's size: how far a point may miss it
LEAVES = identify_variables, identify_mutable_parameters


@dataclass(frozen=True)
class Objective:
    sense: str
    terms: tuple[tuple[float, Outcome], ...]  # with their weights

    @property
    def title(self) -> str:
        terms = (one.title if weight == 1 else f"{weight:g} {one.title}" for weight, one in self.terms)
        return " + ".join(terms).replace("+ -", "- ")

    @property
    def words(self) -> Wording:
        """Terms of different kinds add up to a bare number."""
        first, *others = (replace(one.words, places={}) for _, one in self.terms)
        return first if all(one == first for one in others) else Wording()


@dataclass(frozen=True, eq=False)
class Rule:
    """A constraint on each group of an outcome, or on its change from `origin`."""

    name: str
    outcome: Outcome
    change: bool
    origin: Array
    lower: float
    upper: float
    unopened: Mask  # groups that the baseline lacks, of which nothing is asked until they are opened


def read_objective(settings: Goal, outcomes: Outcomes) -> Objective | None:
    if "maximize" in settings and "minimize" in settings:
        raise settings.error(
            "minimize", "there is also maximize. Keep one, with negative weights if need be."
        )
    if (sense := "maximize" if "maximize" in settings else "minimize") not in settings:
        return None
    for section in (section for section in getattr(settings, sense) if "by" in section):
        raise section.error("by", "an objective is one number. Remove by.")
    terms = tuple((section.weight, outcomes.read(section)) for section in getattr(settings, sense))
    if not any(weight for weight, _ in terms):
        raise settings.error(
            sense, f"there is nothing to {sense}. Name an outcome, with a weight other than 0."
        )
    return Objective(sense, terms)


def read_rules(settings: PolicySettings, outcomes: Outcomes, baseline: LandResult) -> list[Rule]:
    names: list[str] = []
    rules = []
    for section in settings.constraint:
        outcome, (lower, upper) = outcomes.read(section), section.bounds()
        change, groups = section.change, label_tuples(outcome.labels)
        origin, present = outcome.values(outcomes.baseline) if change else np.zeros(len(groups)), set(groups)
        with suppress(InputError):  # its filter names only what is yet to be opened
            at_baseline = outcome.read_in(replace(outcomes, economy=state_of(baseline).economy))
            present = set(label_tuples(at_baseline.labels))
        unopened = np.array([group not in present for group in groups])
        if not np.isfinite(origin[~unopened]).all():
            raise section.error(
                "change", "nobody lives in some of these places at the baseline. Filter them out."
            )
        rules.append(
            Rule(name_of(section, outcome.kind, names), outcome, change, origin, lower, upper, unopened)
        )
    return rules


class Rules(IndexedConstraint):
    """Constraints by name and labels. One without labels goes by its name alone."""

    def _validate_index(self, index: Any) -> Any:
        return super()._validate_index(normalize_index(index))


class Stated(NamedTuple):
    """A row of one of the policy's rules, as it was put on the model."""

    expression: Any
    change: bool
    unopened: bool
    words: Wording


@dataclass(frozen=True, eq=False)
class Row:
    """One row of a constraint: lower <= body <= upper."""

    name: str
    where: str  # the row's labels
    body: Any
    lower: float
    upper: float
    size: float  # how far it moves when each scaled variable moves by 1
    is_rule: bool = False  # one of the policy's, which the user has not edited
    change: bool = False
    unopened: bool = False
    words: Wording = field(default_factory=Wording)


class Criteria:
    """Made while the model holds the values of a baseline, from which the sizes come.

    `decided` are the variables of the decisions and the projects, and `stated` the policy's rules by their
    names and labels.
    """

    def __init__(
        self,
        objectives: list[Any],
        constraints: list[Any],
        own: ComponentSet,
        decided: list[Any],
        outcome_variables: OutcomeVariables,
        stated: Mapping[tuple[str, str], Stated],
    ) -> None:
        if len(objectives) > 1:
            listed = names([one.name for one in objectives])
            raise InputError(
                f"The model has several objectives: {listed}. Deactivate all but one, or add them up."
            )
        self.objective, self.components = objectives[0], [*objectives, *constraints]
        self.sign = 1.0 if self.objective.sense == pyo.maximize else -1.0
        self.variables = ComponentSet(v for one in self.components for v in identify_variables(one.expr))
        for variable in self.variables:
            if variable.value is None:
                variable.set_value(float(np.clip(0.0, *bounds_of([variable])[0])), skip_validation=True)
        expressions = [self.objective.expr, *(row.body for row in constraints)]
        self.tangents = Tangents([one.name for one in self.components], expressions)
        slopes = abs(self.tangents.at(self.tangents.start() + 0.1)[1])
        slopes.data[~np.isfinite(slopes.data)] = 0.0
        is_own = np.array([variable in own for variable in self.tangents.variables], bool)
        units = _units(slopes, is_own)
        self.own = list(compress(self.tangents.variables, is_own))
        self.units = units[is_own]
        self.decided, self.outcome_variables = decided, outcome_variables
        self.measured, self.readings = outcome_variables.among(self.variables)
        factors = (slopes @ units + 1e-300) / (slopes @ np.ones(len(units)) + 1e-300)
        self.size, *sizes = (self.tangents.sizes(own) * np.where(slopes @ ~is_own > 0, 1.0, factors)).tolist()
        self.origin = float(np.nan_to_num(value_of(self.objective.expr)))
        self.rows = [_row(one, size, stated) for one, size in zip(constraints, sizes, strict=True)]
        for (name, _), count in Counter((row.name, row.where) for row in self.rows).items():
            if count > 1:
                raise InputError(f"Two constraints go by the name '{name}'. Rename one.")
        kept = Counter(row.name for row in self.rows if row.is_rule)
        self.rules = [name for name, n in Counter(name for name, _ in stated).items() if kept[name] == n]


def _units(slopes: sparse.csr_array, is_own: Mask) -> Array:
    """A typical move of each variable: 1, unless it is the user's own and weighs far more or less than the
    scaled ones beside it in a constraint."""
    beside, entries, units = slopes @ ~is_own, slopes.tocoo(), np.full(len(is_own), np.inf)
    mixed = is_own[entries.col] & (entries.row > 0) & (entries.data > 0) & (beside[entries.row] > 0)
    np.minimum.at(units, entries.col[mixed], beside[entries.row[mixed]] / entries.data[mixed])
    return np.where(np.isfinite(units) & (np.abs(np.log10(units)) > 2), units, 1.0)


def _row(constraint: Any, size: float, stated: Mapping[tuple[str, str], Stated]) -> Row:
    index = constraint.index()
    labels = [] if index is None else list(index) if isinstance(index, tuple) else [index]
    component = constraint.parent_component()
    name = str(labels.pop(0)) if isinstance(component, Rules) else component.name
    where, (lower, upper) = ", ".join(map(str, labels)), bounds_of([constraint])[0].tolist()
    row, rule = Row(name, where, unfolded(constraint.body), lower, upper, size), stated.get((name, where))
    if rule and rule.expression is constraint.expr:
        return replace(row, is_rule=True, change=rule.change, unopened=rule.unopened, words=rule.words)
    return row


def substituted(expressions: Sequence[Any], old: Iterable[Any], new: Iterable[Any]) -> list[Any]:
    """With other variables in the place of some, and the rest and any Params at their present values."""
    leaves = (leaf for one in expressions for find in LEAVES for leaf in find(one))
    values = {id(leaf): leaf.value for leaf in leaves} | dict(zip(map(id, old), new, strict=True))
    return [replace_expressions(one, values) for one in expressions]


class Statement:
    """The objective and the user's constraints, to be evaluated under any policy in any market.

    It is a copy, so later edits of the planner's model do not reach a result. It leaves out the policy's own
    `rules`, which any market can read anew.
    """

    def __init__(self, criteria: Criteria, scale: Array) -> None:
        self.rules, self._scale = criteria.rules, scale
        places = [n for n, row in enumerate(criteria.rows) if row.name not in self.rules]
        written = [criteria.objective.expr, *(criteria.rows[n].body for n in places)]
        used = ComponentSet(v for one in written for v in identify_variables(one))
        measured, self._readings = criteria.outcome_variables.among(used)
        given, own = [*criteria.decided, *measured], criteria.own
        self._model = model = pyo.ConcreteModel()
        model.given, model.own = pyo.Var(range(len(given))), pyo.Var(range(len(own)))
        for variable, copy in zip(own, model.own.values(), strict=True):
            copy.bounds = variable.bounds
        nudges = np.random.default_rng(0).uniform(0, 0.01, len(own))  # IPOPT would stay on a saddle
        self._start = dict(enumerate((nudges + [variable.value for variable in own]).tolist()))
        objective, *bodies = substituted(written, [*given, *own], model.component_data_objects(pyo.Var))
        model.objective = pyo.Objective(expr=objective, sense=criteria.objective.sense)
        self.rows = [replace(criteria.rows[n], body=one) for n, one in zip(places, bodies, strict=True)]
        model.given.fix(0.0)
        self.has_own = np.array([not pyo.is_fixed(one) for one in bodies], bool)
        self.with_own = np.array(places, np.intp)[self.has_own]  # their places among all the constraints
        model.give, model.tied = pyo.Param(initialize=0.0, mutable=True), pyo.ConstraintList()
        for row in compress(self.rows, self.has_own):
            model.tied.add((row.lower - model.give * row.size, row.body, row.upper + model.give * row.size))

    def at(self, values: Array, parts_of: PartsOf) -> tuple[float, Array]:
        """The objective, NaN if it has no value, and the constraints, infinite if they cannot hold."""
        model, given = self._model, np.append(values / self._scale, self._readings(parts_of))
        model.given.set_values(dict(enumerate(given.tolist())))
        if self._start and not any(map(self._solve, (0.0, TOLERANCE / 2))):
            model.own.set_values(dict.fromkeys(self._start, np.nan), skip_validation=True)
        return value_of(model.objective.expr), np.array(list(map(_value, self.rows)))

    def _solve(self, give: float) -> bool:
        self._model.give = give
        self._model.own.set_values(self._start, skip_validation=True)
        with suppress(InputError):  # an outcome has no value here
            return solve_nlp(self._model).converged
        return False


def _value(row: Row) -> float:
    """NaN for a mean over nobody, of which nothing can be asked."""
    value, is_empty = value_of(row.body), not any(one.value for one in identify_variables(row.body))
    return value if is_empty or np.isfinite(value) else np.inf
