"""The planner's problem over all scenarios, without units and apart from the user's model.

    maximise    the mean of aim[s] over the scenarios, or `worst`,  less the tie-break
    subject to  aim[s] >= worst,        lower <= constraint[s] <= upper    in each scenario s

The *choices* are the scaled decisions and the projects, then each scenario's copy of the user's own
variables, then `worst`. The *readings* are each scenario's outcomes, which its market ties to the choices. A
policy without [robust] has one scenario. IPOPT, the search among combinations and the proof all work on this.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy import sparse

from rbsm_opt.errors import prefixed
from rbsm_opt.land import LandResult
from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.result import state_of
from rbsm_opt.land.system import State
from rbsm_opt.policy.criteria import TOLERANCE, Criteria, Statement, substituted
from rbsm_opt.policy.menu import Menu, Scenario
from rbsm_opt.policy.response import Response
from rbsm_opt.policy.selection import picking
from rbsm_opt.policy.space import DecisionSpace
from rbsm_opt.policy.variables import assign, values_of
from rbsm_opt.policy.worlds import World, reached
from rbsm_opt.solvers.expressions import Tangents, bounds_of, value_of
from rbsm_opt.words import names

THRIFT = 1e-5  # the weight of a policy's size: of equally good policies, it picks the smallest
KEPT = 4  # worlds in memory, for each scenario


@dataclass(frozen=True, eq=False)
class Trial:
    """A policy, with its equilibrium in each scenario."""

    choices: Array
    worlds: list[World]
    states: list[State]


class Miss(NamedTuple):
    """The worst row of a constraint that is not met."""

    constraint: str
    where: str
    lower: float
    upper: float
    closest: float
    sentence: str


class Program:
    """A *table* is [scenario, the objective and then each constraint], in the user's units.

    A constraint is NaN there where it asks nothing: of a mean over nobody, or of what is not opened. The
    `functions` are the objective, and then the table's cells without units, which are the *rows*.
    """

    def __init__(self, menu: Menu, baseline: LandResult, criteria: Criteria) -> None:
        self.menu, self.criteria, self.statement = menu, criteria, Statement(criteria, menu.scale)
        self.baselines = [baseline, *(_baseline(one, baseline) for one in menu.scenarios[1:])]
        self.n_options = int(state_of(baseline).economy.layout.active.sum())
        self.guards_worst = menu.frame.policy.robust.aim == "worst" and len(self.baselines) > 1
        self.written = self  # in which the user's own constraints are the only ones
        self._worlds: dict[tuple[Any, ...], World] = {}
        self._add_variables()
        self._measure_baselines()
        self._add_functions()

    def _add_variables(self) -> None:
        criteria, menu, count = self.criteria, self.menu, len(self.baselines)
        own = bounds_of(criteria.own) / criteria.units[:, None]
        worst = [[-np.inf, np.inf] if self.guards_worst else [0, 0]]
        self.lower, self.upper = np.vstack([bounds_of(criteria.decided), *[own] * count, worst]).T
        first = np.tile([variable.value for variable in criteria.own] / criteria.units, count)
        self.mildest = np.r_[0 * menu.scale, first, 0].clip(self.lower, self.upper)
        self.unknown = np.setdiff1d(np.flatnonzero(self.lower < self.upper), menu.discrete)  # for IPOPT
        self.free = self.unknown[self.unknown < len(self.mildest) - 1]  # `worst` follows from the rest
        self.moving = self.free[self.free < len(menu.scale)]  # the continuous decisions
        self.model = model = pyo.ConcreteModel()
        model.choice = pyo.Var(range(len(self.mildest)))
        model.reading = pyo.Var(range(count * len(criteria.measured)))
        self.choices = np.fromiter(model.choice.values(), object)
        self.readings = np.fromiter(model.reading.values(), object).reshape(count, -1)

    def _measure_baselines(self) -> None:
        """A change is measured from each scenario's own baseline."""
        criteria, none, cells = self.criteria, np.zeros(len(self.menu.scale)), []
        self._own_can_hold = True  # whether some values of the user's variables meet their constraints
        for world in self.worlds(none):
            criteria.outcome_variables.show(parts_of := world.parts_in(world.baseline.city))
            objective, written = self.statement.at(none, parts_of)
            cells.append([objective, *(value_of(row.body) for row in criteria.rows)])
            self._own_can_hold &= not np.isinf(written).any()
        before = np.array(cells)
        before[:, 1 + self.statement.with_own] = np.nan
        changes = [self.menu.frame.policy.robust.change, *(row.change for row in criteria.rows)]
        self.origins = np.where(changes, before, 0.0)
        self.before = before - self.origins

    def _add_functions(self) -> None:
        criteria, count, decided = self.criteria, len(self.baselines), len(self.menu.scale)
        rows, worst = criteria.rows, self.choices[-1]
        self.names = ["the worst case", *(row.name for row in rows)] * count
        self.sizes = np.array([criteria.sign * criteria.size, *(row.size for row in rows)])
        self.limits = np.array([(-np.inf, np.inf), *((row.lower, row.upper) for row in rows)])
        self.row_bounds = np.tile(self.limits / np.abs(self.sizes)[:, None], (count, 1))
        self.row_bounds[:: len(self.sizes), 0] = 0.0 if self.guards_worst else -np.inf
        self._centres = np.zeros(len(self.sizes))  # keep the aims near 0
        self._centres[0] = criteria.origin - np.nan_to_num(self.origins[0, 0])
        written, cells = [criteria.objective.expr, *(row.body for row in rows)], []
        old = [*criteria.decided, *criteria.own, *criteria.measured]
        owns = self.choices[decided:-1].reshape(count, -1)
        for own, readings, origins in zip(owns, self.readings, self.origins, strict=True):
            bodies = substituted(written, old, [*self.choices[:decided], *own * criteria.units, *readings])
            cells.append((np.fromiter(bodies, object) - np.nan_to_num(origins + self._centres)) / self.sizes)
        table = np.array(cells)
        aim, table[:, 0] = worst if self.guards_worst else table[:, 0].sum() / count, table[:, 0] - worst

        space, moving = self.menu.space, self.moving
        self.thrift, self.signs = (one[moving] for one in tie_break(space, self.baselines[0].city))
        self.penalty = size_of_policy(self.thrift, self.signs, self.choices[moving]) / self.n_options
        self.functions = [aim - self.penalty, *table.ravel()]
        self._tangents = Tangents(["objective", *self.names], self.functions)
        columns = ComponentMap((v, n) for n, v in enumerate([*self.choices, *self.readings.ravel()]))
        places = np.array([columns[variable] for variable in self._tangents.variables], np.intp)
        self._picker = picking(places, len(columns))
        pattern = self._tangents.at(np.zeros(self._picker.shape[0]))[1]
        pattern.data[:] = 1.0
        self._uses = (pattern @ self._picker)[1:, len(self.choices) :]  # [row, reading]
        self._has_readings = self._uses.sum(axis=1) > 0
        self._unopened = np.tile([False, *(row.unopened for row in rows)], count)

    # Markets

    def worlds(self, choices: Array) -> list[World]:
        """Each scenario, with the projects that these choices fund."""
        projects, found = self.menu.funded(choices), list[World]()
        for baseline in self.baselines:
            key = (baseline, *projects)
            known = self._worlds.pop(key, None)
            self._worlds[key] = known or World(self.menu.frame, baseline, projects)  # as the newest
            found.append(self._worlds[key])
        for key in list(self._worlds)[: -KEPT * len(found)]:
            del self._worlds[key]
        return found

    def bounds(self, worlds: list[World]) -> tuple[Array, Array]:
        """Of the choices. A continuous limit must leave room in every world."""
        lower, upper, moving = self.lower.copy(), self.upper.copy(), self.moving
        for world in worlds:
            lower[moving] = np.maximum(lower[moving], world.space.lower[moving])
            upper[moving] = np.minimum(upper[moving], world.space.upper[moving])
        return lower, upper

    def response(self, world: World, space: DecisionSpace) -> Response:
        return Response(space, partial(self._read, world), zones=self.criteria.readings.zones(world.zones))

    def responses(self, trial: Trial) -> list[Response]:
        """Of each market to the continuous decisions, with the others held. Without any, there are none."""
        worlds = trial.worlds if len(self.moving) else []
        return [self.response(world, world.space.holding(trial.choices, self.moving)) for world in worlds]

    def read(self, worlds: list[World], markets: Sequence[State | LandResult]) -> Array:
        """[scenario, reading]."""
        return np.array([self._read(world, one.city) for world, one in zip(worlds, markets, strict=True)])

    def _read(self, world: World, city: City) -> Array:
        return self.criteria.readings(world.parts_in(city))

    # Values

    def at(self, choices: Array, readings: Array) -> tuple[Array, sparse.csr_array]:
        """The functions' values, and their slopes by the choices and then by the readings."""
        values, slopes = self._tangents.at(self._picker @ np.append(choices, readings))
        return values, slopes @ self._picker

    def worth(self, trial: Trial) -> Array:
        """The objective's slopes, [scenario, reading]."""
        readings = self.read(trial.worlds, trial.states)
        slopes = self.at(trial.choices, readings)[1][[0], len(trial.choices) :]
        return np.nan_to_num(slopes.toarray()).reshape(readings.shape)

    def void(self, values: Array, readings: Array) -> Mask:
        """The rows that ask nothing, given the functions' values."""
        is_empty = self._has_readings & (self._uses @ np.abs(readings).ravel() == 0)
        void = is_empty & (self._unopened | np.isnan(values[1:])) | np.isnan(self.origins).ravel()
        void[:: len(self.sizes)] = False
        return void

    def rows_that_can_bind(self, choices: Array, readings: Array) -> Positions:
        void = self.void(self.at(choices, readings)[0], readings)
        return np.flatnonzero(~void & np.isfinite(self.row_bounds).any(axis=1))

    def table(self, choices: Array, readings: Array) -> Array:
        """A constraint that has no value, although it asks something, is infinite."""
        values = self.at(np.append(choices[:-1], 0.0), readings)[0]
        cells = np.where(np.isnan(values[1:]), np.inf, values[1:])
        cells[self.void(values, readings)] = np.nan
        return cells.reshape(len(readings), -1) * self.sizes + self._centres

    def aim(self, table: Array) -> float:
        """The objective's mean, or its worst case."""
        worst = table[:, 0].min() if self.criteria.sign > 0 else table[:, 0].max()
        return float(worst if self.guards_worst else table[:, 0].mean())

    @property
    def allows_no_policy(self) -> bool:
        """Whether doing nothing is within the bounds and meets the constraints."""
        is_within = not self.mildest[: len(self.menu.scale)].any()
        return is_within and self._own_can_hold and not self.misses(self.before)

    def present(self) -> tuple[Array, Array]:
        """The choices and the readings that the model's variables hold."""
        return values_of(self.choices), values_of(self.readings)

    def require_defined(self) -> None:
        """Name a function that has no value or no slope at the variables' present values."""
        rows = self.rows_that_can_bind(*self.present()).tolist()
        titles, functions = [self.names[n] for n in rows], [self.functions[1 + n] for n in rows]
        Tangents([self.criteria.objective.name, *titles], [self.functions[0], *functions]).require_defined()

    @quietly
    def excess(self, table: Array) -> Array:
        """[scenario, constraint]: how far each is from being met, without units. Below 0 it has room."""
        (lower, upper), cells = self.limits[1:].T, table[:, 1:]
        excess = np.where(np.isinf(cells), np.inf, np.maximum(lower - cells, cells - upper) / self.sizes[1:])
        return np.where(np.isnan(cells), -np.inf, excess)

    def misses(self, table: Array, tolerance: float = TOLERANCE) -> list[Miss]:
        """One for each constraint that is not met."""
        excess, rows, misses = self.excess(table), self.criteria.rows, []
        gaps = np.where(excess > tolerance, excess * self.sizes[1:], 0.0)
        for name in dict.fromkeys(row.name for row in compress(rows, gaps.max(axis=0) > 0)):
            own = np.where([row.name == name for row in rows], gaps, 0.0)
            s, n = np.unravel_index(own.argmax(), own.shape)
            row, value = rows[n], table[s, n + 1]
            places = [one.where for one in compress(rows, own[s] >= 0.999 * own[s, n]) if one.where]
            where = f", in {names(map(row.words.place, places))}" if places else ""
            if len(table) > 1:
                number = self.menu.scenarios[s].number
                where += f", in scenario {number}" if number else ", in the model as it is"
            wanted = "exactly" if row.lower == row.upper else "at least" if value < row.lower else "at most"
            bound = row.lower if value < row.lower else row.upper
            closest = row.words.beside(value, bound)
            sentence = f"'{name}' asks for {wanted} {row.words(bound)}, and the closest is {closest}{where}."
            misses.append(Miss(name, row.where, row.lower, row.upper, value, sentence))
        return misses

    def show(self, trial: Trial, optimum: LandResult) -> None:
        """Give the user's model the values of a policy, in the market as it is."""
        criteria, decided = self.criteria, len(self.menu.scale)
        assign(criteria.decided, trial.choices[:decided])
        assign(criteria.own, trial.choices[decided : decided + len(criteria.own)] * criteria.units)
        criteria.outcome_variables.show(trial.worlds[0].parts_in(optimum.city))


def _baseline(scenario: Scenario, own: LandResult) -> LandResult:
    with prefixed(f"Scenario {scenario.number} has no baseline to improve on. "):
        return reached(scenario.market, own)


def tie_break(space: DecisionSpace, baseline: City) -> tuple[Array, Array]:
    """The weights and signs in `size_of_policy`.

    A subsidy is weighed by its takers. A decision of one sign also counts by its amount, so that an idle one
    ends on its bound and not near it. One on roads is left alone: it would be drawn to where a route comes
    into use, which is a kink that the search cannot rest on.
    """
    takers = baseline.located.ravel() @ space.on_bids + baseline.new_units.ravel() @ space.on_profits
    reach = takers / space.scale / space.economy.scaling.unit + 0.01
    weights = np.where(space.on_limits.sum(axis=0) > 0, 1.0, reach)
    if space.curves:
        weights[space.curves.moving("network") @ space.on_curves > 0] = 0.0
    return THRIFT * weights, 1.0 * (space.lower >= 0) - (space.upper <= 0)


def size_of_policy(weights: Array, signs: Array, decisions: Iterable[Any]) -> Any:
    terms = zip(weights.tolist(), signs.tolist(), decisions, strict=True)
    return sum(weight * (x**2 / 2 + sign * x) for weight, sign, x in terms)
