"""The planner's problem over all scenarios, without units and apart from the user's model.

    maximise    the mean of aim[s] over the scenarios, or `worst`,  less the tie-break
    subject to  aim[s] >= worst,        lower <= constraint[s] <= upper    in each scenario s

The *choices* are the scaled decisions and the projects, then each scenario's copy of the user's own
variables, then of each t in the `epigraph`, and then `worst`. The *readings* are each scenario's outcomes,
which its market ties to the choices. A policy without [robust] has one scenario. IPOPT, the search among
combinations and the proof all work on this.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.numeric_expr import MinExpression
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from rbsm_opt.errors import prefixed
from rbsm_opt.land import LandResult
from rbsm_opt.land.arithmetic import quietly
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.result import state_of
from rbsm_opt.land.system import State
from rbsm_opt.policy.criteria import TOLERANCE, Criteria, Statement, substituted
from rbsm_opt.policy.epigraph import Epigraph
from rbsm_opt.policy.menu import Menu, Scenario
from rbsm_opt.policy.response import Response
from rbsm_opt.policy.selection import picking
from rbsm_opt.policy.variables import assign, values_of
from rbsm_opt.policy.worlds import World, reached
from rbsm_opt.solvers.expressions import Tangents, bounds_of, value_of
from rbsm_opt.words import names

THRIFT = 1e-5  # the weight of a policy's size: of equally good policies, it picks the smallest
KEPT = 4  # worlds in memory, for each scenario
Miss = dict[str, Any]  # the worst row of a constraint that is not met


@dataclass(frozen=True, eq=False)
class Trial:
    """A policy, with its equilibrium in each scenario."""

    choices: Array
    worlds: list[World]
    states: list[State]


class Program:
    """A *table* is [scenario, the objective and then each constraint], in the user's units.

    A constraint is NaN there where it asks nothing: of a mean over nobody, or of what is not opened. The
    `functions` are the objective, and then the *rows*: scenario by scenario, the table's cells without units
    and the ties of the epigraph.

    Of the choices, the `unknown` ones are continuous. The `free` ones among those do not follow from the
    rest, as each t and `worst` do, and the `moving` ones are decisions.
    """

    def __init__(self, menu: Menu, scenarios: list[Scenario], criteria: Criteria) -> None:
        self.menu, self.scenarios, self.criteria = menu, scenarios, criteria
        self.statement, self.baselines = Statement(criteria, menu.scale), [menu.baseline]
        for one in scenarios[1:]:
            with prefixed(f"Scenario {one.number} has no baseline to improve on. "):
                self.baselines.append(reached(one.market, menu.baseline))
        self.n_options = int(state_of(menu.baseline).economy.layout.active.sum())
        self.guards_worst = menu.settings.robust.aim == "worst" and len(scenarios) > 1
        self._world = lru_cache(KEPT * len(scenarios))(partial(World, menu))
        self._add_variables()
        self._measure_baselines()
        self._add_functions()

    def _add_variables(self) -> None:
        criteria, menu, count = self.criteria, self.menu, len(self.scenarios)
        own = bounds_of(criteria.own) / criteria.units[:, None]
        given = np.vstack([bounds_of(criteria.decided), *[own] * count])
        self.free = np.setdiff1d(np.flatnonzero(given[:, 0] < given[:, 1]), menu.discrete)
        self.moving = self.free[self.free < len(menu.scale)]
        self.epigraph = Epigraph(criteria, restates=bool(len(self.free)))  # levels are only compared
        following = np.tile([-np.inf, np.inf], (count * len(self.epigraph.kinks) + self.guards_worst, 1))
        self.lower, self.upper = np.vstack([given, following]).T
        self.unknown = np.append(self.free, np.arange(len(given), len(self.lower)))
        first = np.tile(values_of(criteria.own) / criteria.units, count)
        self.mildest = np.r_[0 * menu.scale, first, np.zeros(len(following))].clip(self.lower, self.upper)
        self.model = model = pyo.ConcreteModel()
        model.choice = pyo.Var(range(len(self.mildest)))
        model.reading = pyo.Var(range(count * len(criteria.measured)))
        self.choices = np.fromiter(model.choice.values(), object)
        self.readings = np.fromiter(model.reading.values(), object).reshape(count, -1)

    def _measure_baselines(self) -> None:
        """A change is measured from each scenario's own baseline. No policy has the table `before`."""
        criteria, none, cells = self.criteria, np.zeros(len(self.menu.scale)), []
        own = {(row.name, row.where) for row in compress(self.statement.rows, self.statement.has_own)}
        self.allows_no_policy = not self.mildest[: len(none)].any()
        for world in self.worlds(none):
            criteria.outcome_variables.show(parts_of := world.parts_in(world.baseline.city))
            objective, written = self.statement.at(none, parts_of)
            values = [np.nan if (row.name, row.where) in own else value_of(row.body) for row in criteria.rows]
            cells.append([objective, *values])
            self.allows_no_policy &= not np.isinf(written).any()
        changes = [self.menu.settings.robust.change, *(row.change for row in criteria.rows)]
        self.origins = np.where(changes, cells, 0.0)
        self.before = cells - self.origins
        self.allows_no_policy &= not any(self.misses(self.before))

    def _add_functions(self) -> None:
        criteria, epigraph, rows = self.criteria, self.epigraph, self.epigraph.rows
        count, decided = len(self.scenarios), len(self.menu.scale)
        self.names = ["the worst case", *(row.name for row in rows[1:])] * count
        self.sizes = np.array([criteria.sign * rows[0].size, *(row.size for row in rows[1:])])
        self.row_bounds = np.tile([(row.lower / row.size, row.upper / row.size) for row in rows], (count, 1))
        origins = np.pad(self.origins, ((0, 0), (0, len(rows) - self.origins.shape[1])))
        self._centres = np.eye(1, len(rows))[0] * np.nan_to_num(self.before[0, 0])  # keep the aims near 0
        self._has_no_origin, self._kinks, cells = np.isnan(origins), list[Any](), []
        old = [*criteria.decided, *criteria.own, *epigraph.block.bound.values(), *criteria.measured]
        ends = np.cumsum([decided, count * len(criteria.own), count * len(epigraph.kinks)])
        _, owns, bounds, worst = np.split(self.choices, ends)
        for s, (own, bound) in enumerate(zip(np.split(owns, count), np.split(bounds, count), strict=True)):
            new = [*self.choices[:decided], *own * criteria.units, *bound * epigraph.units, *self.readings[s]]
            bodies = np.fromiter(substituted([row.body for row in rows] + epigraph.kinks, old, new), object)
            cells.append((bodies[: len(rows)] - np.nan_to_num(origins[s] + self._centres)) / self.sizes)
            self._kinks += zip(bound, bodies[len(rows) :] / epigraph.units, strict=True)
        table = np.array(cells)
        aim = table[:, 0].sum() / count
        if self.guards_worst:
            self._kinks.append((aim := worst[0], MinExpression(tuple(table[:, 0]))))
            table[:, 0], self.row_bounds[:: len(rows), 0] = table[:, 0] - aim, 0.0
        self.thrift, self.signs = (one[self.moving] for one in _tie_break(self.menu))
        self.penalty = self.size_of(self.choices[self.moving])
        self.functions = [aim - self.penalty, *table.ravel()]
        self._tangents = Tangents(["objective", *self.names], self.functions)
        columns = ComponentMap((v, n) for n, v in enumerate([*self.choices, *self.readings.ravel()]))
        self._picker = picking([columns[variable] for variable in self._tangents.variables], len(columns))

    def size_of(self, decisions: Iterable[Any]) -> Any:
        """The tie-break, from the `moving` decisions."""
        terms = zip(self.thrift.tolist(), self.signs.tolist(), decisions, strict=True)
        return sum(weight * (x**2 / 2 + sign * x) for weight, sign, x in terms) / self.n_options

    # Markets

    def worlds(self, choices: Array) -> list[World]:
        """Each scenario, with the projects that these choices fund."""
        return [self._world(baseline, self.menu.funded(choices)) for baseline in self.baselines]

    def bounds(self, worlds: list[World]) -> tuple[Array, Array]:
        """Of the choices. A continuous limit must leave room in every world."""
        lower, upper, moving = self.lower.copy(), self.upper.copy(), self.moving
        lower[moving] = np.max([lower[moving], *(world.space.lower[moving] for world in worlds)], axis=0)
        upper[moving] = np.min([upper[moving], *(world.space.upper[moving] for world in worlds)], axis=0)
        return lower, upper

    def responses(self, trial: Trial) -> list[Response]:
        """Of each market to the continuous decisions, with the others held. Without any, there are none."""
        worlds, readings = trial.worlds if len(self.moving) else [], self.criteria.readings
        return [world.response(readings, world.space.holding(trial.choices, self.moving)) for world in worlds]

    def read(self, worlds: list[World], markets: Sequence[State | LandResult]) -> Array:
        """[scenario, reading]."""
        pairs = zip(worlds, markets, strict=True)
        return np.array([self.criteria.readings(world.parts_in(one.city)) for world, one in pairs])

    # Values

    def at(self, choices: Array, readings: Array) -> tuple[Array, sparse.csr_array]:
        """The functions' values, and their slopes by the choices and then by the readings."""
        values, slopes = self._tangents.at(self._picker @ np.append(choices, readings))
        return values, slopes @ self._picker

    def hold(self, choices: Array, readings: Array) -> Array:
        """Give the model's variables these values, but with each t at its kink. Returns the choices."""
        assign([*self.choices, *self.readings.ravel()], np.append(choices, readings))
        for bound, kink in self._kinks:
            bound.set_value(value_of(kink), skip_validation=True)
        return values_of(self.choices)

    def void(self, values: Array, readings: Array) -> Mask:
        """The rows that ask nothing, given the functions' values."""
        criteria, void = self.criteria, self._has_no_origin.copy()
        rows = [*criteria.rows, *self.epigraph.rows[1 + len(criteria.rows) :]]
        unopened = np.array([row.unopened for row in rows], bool)
        for s, n in np.argwhere(np.isnan(values[1:]).reshape(void.shape)[:, 1:] | unopened):
            used = [criteria.measured[v] for v in identify_variables(rows[n].body) if v in criteria.measured]
            void[s, n + 1] |= bool(used) and not readings[s, used].any()
        void[:, 0] = False
        return void.ravel()

    def rows_that_can_bind(self, choices: Array, readings: Array) -> Positions:
        void = self.void(self.at(choices, readings)[0], readings)
        return np.flatnonzero(~void & np.isfinite(self.row_bounds).any(axis=1))

    def table(self, choices: Array, readings: Array) -> Array:
        """A constraint that has no value, although it asks something, is infinite."""
        choices = self.hold(choices, readings)
        values = self.at(choices, readings)[0]
        cells = np.where(np.isnan(values[1:]), np.inf, values[1:])
        cells[self.void(values, readings)] = np.nan
        cells[:: len(self.sizes)] += choices[-1] if self.guards_worst else 0.0
        return (cells.reshape(len(readings), -1) * self.sizes + self._centres)[:, : self.before.shape[1]]

    def solved_again(self, trial: Trial) -> tuple[Sequence[LandResult], float, Array]:
        """Each market with the policy in its tables, the greatest distance from the trial, and the table."""
        values, pairs = self.menu.values(trial.choices), zip(trial.worlds, trial.states, strict=True)
        results, distances = zip(*(world.proved(values, state) for world, state in pairs), strict=True)
        return results, max(distances), self.table(trial.choices, self.read(trial.worlds, results))

    def aim(self, table: Array) -> float:
        """The objective's mean, or its worst case."""
        worst = table[:, 0].min() if self.criteria.sign > 0 else table[:, 0].max()
        return float(worst if self.guards_worst else table[:, 0].mean())

    @quietly
    def excess(self, table: Array) -> Array:
        """[scenario, constraint]: how far each is from being met, without units. Below 0 it has room."""
        numbers, cells = [(row.lower, row.upper, row.size) for row in self.criteria.rows], table[:, 1:]
        lower, upper, sizes = np.reshape(numbers, (-1, 3)).T
        excess = np.where(np.isinf(cells), np.inf, np.maximum(lower - cells, cells - upper) / sizes)
        return np.where(np.isnan(cells), -np.inf, excess)

    def misses(self, table: Array, tolerance: float = TOLERANCE) -> Iterator[Miss]:
        """One for each constraint that is not met, with a `sentence` that says so."""
        excess, rows = self.excess(table), self.criteria.rows
        gaps = np.where(excess > tolerance, excess * [row.size for row in rows], 0.0)
        for name in dict.fromkeys(row.name for row in compress(rows, gaps.max(axis=0) > 0)):
            own = np.where([row.name == name for row in rows], gaps, 0.0)
            s, n = np.unravel_index(own.argmax(), own.shape)
            row, value, number = rows[n], table[s, n + 1], self.scenarios[s].number
            places = [one.where for one in compress(rows, own[s] >= 0.999 * own[s, n]) if one.where]
            where = f", in {names(map(row.words.place, places))}" if places else ""
            if len(table) > 1:
                where += f", in scenario {number}" if number else ", in the model as it is"
            sentence = f"'{name}' {row.words.shortfall(value, row.lower, row.upper)}{where}."
            asked = {"constraint": name, "where": row.where, "lower": row.lower, "upper": row.upper}
            yield asked | {"closest": value, "sentence": sentence}


def _tie_break(menu: Menu) -> tuple[Array, Array]:
    """The weights and signs in the size of a policy.

    A subsidy is weighed by its takers. A decision of one sign also counts by its amount, so that an idle one
    ends on its bound and not near it. One on roads is left alone: it would be drawn to where a route comes
    into use, which is a kink that the search cannot rest on.
    """
    space, city = menu.space, menu.baseline.city
    takers = city.located.ravel() @ space.on_bids + city.new_units.ravel() @ space.on_profits
    reach = takers / space.scale / space.economy.scaling.unit + 0.01
    weights = np.where(space.on_limits.sum(axis=0) > 0, 1.0, reach)
    if space.curves:
        weights[space.curves.moving("network") @ space.on_curves > 0] = 0.0
    return THRIFT * weights, 1.0 * (space.lower >= 0) - (space.upper <= 0)
