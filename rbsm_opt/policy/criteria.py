"""What a policy is judged by: an objective and constraints, from its file or from the user's Pyomo model.

They are functions of three kinds of variable: the decisions and projects, the outcomes, and the user's own,
such as a t with t >= x and t >= -x. The last are no part of a policy. So with the others given, they take the
values that are best for the objective.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables, replace_expressions
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.result import state_of
from rbsm_opt.policy.account import Wording, common
from rbsm_opt.policy.outcomes import Outcome, Outcomes
from rbsm_opt.policy.selection import joined
from rbsm_opt.policy.settings import Goal, PolicySettings, name_of
from rbsm_opt.policy.variables import OutcomeVariables, PartsOf, assign, values_of
from rbsm_opt.solvers.editable import report_duals
from rbsm_opt.solvers.expressions import Tangents, bounds_of, unfolded, value_of
from rbsm_opt.solvers.ipopt import solve_nlp

TOLERANCE = 1e-6  # of a constraint's size: how far a point may miss it
SIGNS = {"maximize": 1.0, "minimize": -1.0}
LEAVES = identify_variables, identify_mutable_parameters


@dataclass(frozen=True)
class Objective:
    sense: str
    terms: tuple[tuple[float, Outcome], ...]  # with their weights

    @property
    def title(self) -> str:
        return _sum_of((weight, one.title) for weight, one in self.terms)

    @property
    def words(self) -> Wording:
        title = _sum_of((weight, one.words.title) for weight, one in self.terms)
        return replace(common(one.words for _, one in self.terms), title=title)


def _sum_of(terms: Iterable[tuple[float, str]]) -> str:
    weighted = (title if weight == 1 else f"{weight:g} {title}" for weight, title in terms)
    return " + ".join(weighted).replace("+ -", "- ")


@dataclass(frozen=True, eq=False)
class Row:
    """The objective, or one row of a constraint: lower <= body <= upper."""

    name: str
    body: Any
    size: float  # how far it moves when each scaled variable moves by 1
    lower: float = -np.inf
    upper: float = np.inf
    where: str = ""  # the row's labels
    outcome: Outcome | None = None  # of one of the policy's own rules, unless the user has edited it
    change: bool = False  # whether it bounds the change from the baseline
    unopened: bool = False  # nothing is asked of a group that the baseline lacks, until it is opened

    @property
    def words(self) -> Wording:
        return self.outcome.words if self.outcome else Wording()


class Rule(NamedTuple):
    """A constraint of the policy, with a row for each group of its outcome. They have no bodies yet."""

    outcome: Outcome
    origin: Array  # from which a change is measured, or 0
    rows: list[Row]


def read_objective(settings: Goal, outcomes: Outcomes) -> Objective | None:
    senses = [sense for sense in ("maximize", "minimize") if sense in settings]
    if len(senses) > 1:
        raise settings.error("minimize", "there is also maximize. Keep one, with negative weights if needed.")
    for sense in senses:
        terms = getattr(settings, sense)
        for section in (section for section in terms if "by" in section):
            raise section.error("by", "an objective is one number. Remove by.")
        if not any(section.weight for section in terms):
            raise settings.error(sense, f"there is nothing to {sense}. Give an outcome some weight.")
        return Objective(sense, tuple((section.weight, outcomes.read(section)) for section in terms))
    return None


def read_rules(settings: PolicySettings, outcomes: Outcomes, baseline: LandResult) -> Iterator[Rule]:
    taken, at_baseline = list[str](), replace(outcomes, economy=state_of(baseline).economy)
    for section in settings.constraint:
        outcome, change = outcomes.read(section), section.change
        present = groups = joined(outcome.labels)
        with suppress(InputError):  # its filter names only what is yet to be opened
            present = joined(at_baseline.read(section).labels)
        unopened, bounds = ~np.isin(groups, present), section.bounds()
        origin = outcome.values(outcomes.baseline) if change else np.zeros(len(groups))
        if not np.isfinite(origin[~unopened]).all():
            raise section.error("change", "some of these places are empty at the baseline. Filter them out.")
        name, each = name_of(section, outcome.kind, taken), zip(groups, outcome.sizes, unopened, strict=True)
        rows = [
            Row(name, None, size, *bounds, where, outcome, change, is_new) for where, size, is_new in each
        ]
        yield Rule(outcome, origin, rows)


class Rules(IndexedConstraint):
    """Constraints by name and labels. One without labels goes by its name alone."""

    def _validate_index(self, index: Any) -> Any:
        return super()._validate_index(normalize_index(index))


Stated = Mapping[tuple[str, str], Row]  # by name and labels, each with its whole relation as its body


class Criteria:
    """Made while the model holds the values of a baseline, from which the sizes come.

    `components` are the model's objective and then its constraints. `decided` are the variables of the
    decisions and the projects, and `stated` the policy's rules as they were put on the model.
    """

    def __init__(
        self, components: list[Any], own: Any, decided: list[Any], outcomes: OutcomeVariables, stated: Stated
    ) -> None:
        self.components, self.decided, self.outcome_variables = components, decided, outcomes
        goal, *constraints = components
        for variable in (variable for variable in own if variable.value is None):
            variable.set_value(float(np.clip(0.0, *bounds_of([variable])[0])), skip_validation=True)
        bodies = [goal.expr, *(one.body for one in constraints)]
        tangents = Tangents([one.name for one in components], bodies)
        tangents.bounds()  # refuses integer variables
        slopes = abs(tangents.at(tangents.start() + 0.1)[1])
        slopes.data[~np.isfinite(slopes.data)] = 0.0
        is_own = np.array([variable in own for variable in tangents.variables], bool)
        units = _units(slopes, is_own)
        self.own, self.units = list(compress(tangents.variables, is_own)), units[is_own]
        self.measured, self.readings = outcomes.among(bodies)
        factors = (slopes @ units + 1e-300) / (slopes @ np.ones(len(units)) + 1e-300)
        size, *sizes = (tangents.sizes(own) * np.where(slopes @ ~is_own > 0, 1.0, factors)).tolist()
        self.goal, self.sign = Row(goal.name, goal.expr, size), 1.0 if goal.sense == pyo.maximize else -1.0
        self.rows = [_row(one, size, stated) for one, size in zip(constraints, sizes, strict=True)]
        for (name, _), count in Counter((row.name, row.where) for row in self.rows).items():
            if count > 1:
                raise InputError(f"Two constraints go by the name '{name}'. Rename one.")
        kept = Counter(row.name for row in self.rows if row.outcome)
        self.rules = [name for name, n in Counter(name for name, _ in stated).items() if kept[name] == n]

    def show(self, choices: Array, parts_of: PartsOf, prices: Array) -> None:
        """Give the user's model the values of a policy in the model as it is, and its shadow prices."""
        units = np.append(np.ones(len(self.decided)), self.units)
        assign([*self.decided, *self.own], choices[: len(units)] * units)
        self.outcome_variables.show(parts_of)
        goal, *constraints = self.components
        report_duals(goal.model(), zip(constraints, (self.sign * prices).tolist(), strict=True))


def _units(slopes: sparse.csr_array, is_own: Mask) -> Array:
    """A typical move of each variable: 1, unless it is the user's own and weighs far more or less than the
    scaled ones beside it in a constraint."""
    beside, entries, units = slopes @ ~is_own, slopes.tocoo(), np.full(len(is_own), np.inf)
    mixed = is_own[entries.col] & (entries.row > 0) & (entries.data > 0) & (beside[entries.row] > 0)
    np.minimum.at(units, entries.col[mixed], beside[entries.row[mixed]] / entries.data[mixed])
    return np.where(np.isfinite(units) & (np.abs(np.log10(units)) > 2), units, 1.0)


def _row(constraint: Any, size: float, stated: Stated) -> Row:
    index, component = constraint.index(), constraint.parent_component()
    labels = [] if index is None else list(index) if isinstance(index, tuple) else [index]
    name = str(labels.pop(0)) if isinstance(component, Rules) else component.name
    where, (lower, upper) = ", ".join(map(str, labels)), bounds_of([constraint])[0].tolist()
    row = stated.get((name, where))
    if row is None or row.body is not constraint.expr:
        row = Row(name, None, size, lower, upper, where)
    return replace(row, body=unfolded(constraint.body), size=size)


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
        self.rules, self._scale, own = criteria.rules, scale, criteria.own
        rows = [row for row in criteria.rows if row.name not in self.rules]
        written = [row.body for row in (criteria.goal, *rows)]
        measured, self._readings = criteria.outcome_variables.among(written)
        given = [*criteria.decided, *measured]
        self._model = model = pyo.ConcreteModel()
        model.given = pyo.Var(range(len(given)))
        model.own = pyo.Var(range(len(own)), bounds=dict(enumerate(variable.bounds for variable in own)))
        self._start = values_of(own) + np.random.default_rng(0).uniform(0, 0.01, len(own))  # off any saddle
        objective, *bodies = substituted(written, [*given, *own], model.component_data_objects(pyo.Var))
        model.objective = pyo.Objective(expr=objective, sense=criteria.components[0].sense)
        self.rows = [replace(row, body=body) for row, body in zip(rows, bodies, strict=True)]
        model.given.fix(0.0)
        self.has_own = [not pyo.is_fixed(one) for one in bodies]
        model.give, model.tied = pyo.Param(initialize=0.0, mutable=True), pyo.ConstraintList()
        for row in compress(self.rows, self.has_own):
            model.tied.add((row.lower - model.give * row.size, row.body, row.upper + model.give * row.size))

    def at(self, values: Array, parts_of: PartsOf) -> tuple[float, Array]:
        """The objective, NaN if it has no value, and the constraints, infinite if they cannot hold."""
        model = self._model
        assign(model.given.values(), np.append(values / self._scale, self._readings(parts_of)))
        if len(self._start) and not any(map(self._solve, (0.0, TOLERANCE / 2))):
            assign(model.own.values(), np.nan * self._start)
        return value_of(model.objective.expr), np.array(list(map(_value, self.rows)))

    def _solve(self, give: float) -> bool:
        self._model.give = give
        assign(self._model.own.values(), self._start)
        with suppress(InputError):  # an outcome has no value here
            return solve_nlp(self._model).converged
        return False


def _value(row: Row) -> float:
    """NaN for a mean over nobody, of which nothing can be asked."""
    value, is_empty = value_of(row.body), not any(one.value for one in identify_variables(row.body))
    return value if is_empty or np.isfinite(value) else np.inf
