"""The planner's objective and constraints as functions of the decisions, with every market solved out."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InfeasibleError, prefixed
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.system import State
from rbsm_opt.policy import proof, reading
from rbsm_opt.policy.choice.menu import Combination, Scenario
from rbsm_opt.policy.choice.worlds import World
from rbsm_opt.policy.quantities import quantities_of
from rbsm_opt.policy.selection import label_tuples, picking
from rbsm_opt.policy.variables import assign
from rbsm_opt.policy.verdict import Verdict
from rbsm_opt.solvers.expressions import Tangents, bounds_of

MET = 1e-8  # of a constraint's size: how far a policy may miss it
TIE = 1e-9  # of the objective's size: a decision that gains less is not worth taking
THRIFT = 1e-6  # the weight of a continuous policy's size, which picks the smallest of equally good ones
KEPT = 4  # worlds in memory, for each scenario


@dataclass(frozen=True, eq=False)
class Trial:
    """A policy with its checked equilibria. The least of `aims` is maximised, with no slack below 0."""

    combination: Combination
    values: Array  # of the decisions, the projects and the user's own variables, in the user's units
    worlds: list[World]
    states: list[State]
    readings: list[Array]
    aims: Array
    slacks: Array

    @property
    def vector(self) -> Array:
        return np.append(self.aims, self.slacks)

    @property
    def miss(self) -> float:
        return max(-float(self.slacks.min(initial=0.0)) - MET, 0.0)

    @property
    def rank(self) -> tuple[float, float]:
        """The higher, the better: first the constraints, and then the objective."""
        return -self.miss, float(self.aims.min()) - TIE * np.count_nonzero(self.combination)


class Trials:
    """Made while the model holds the baseline's values. Each scenario has its own of the user's variables."""

    def __init__(self, verdict: Verdict, model: Any) -> None:
        menu, baseline, criteria = verdict.menu, verdict.baseline, verdict.criteria
        self.menu, self.baseline, self.criteria = menu, baseline, criteria
        self.outcome_variables, self.robust = verdict.outcome_variables, menu.frame.policy.robust
        self.rows, space = self.outcome_variables.among(criteria.variables), menu.space
        decided = [*model.scaled_decision.values(), *(model.project[one.name] for one in menu.projects)]
        known = ComponentSet([*decided, *self.rows.variables])
        own = [v for v in criteria.variables if v not in known and not v.fixed]
        self._variables, self._n = [*decided, *own], len(space.scale)
        self.baselines = [baseline, *(_baseline(one, baseline) for one in menu.scenarios[1:])]
        copies = len(decided) + np.arange(len(self.baselines) * len(own)).reshape(len(self.baselines), -1)
        self._columns = [np.r_[: len(decided), one] for one in copies]  # of `_variables`, in each scenario
        self._to_user = np.append(space.scale, np.ones(len(menu.projects) + len(own)))
        owns = own * len(self.baselines)
        self.scale = np.r_[self._to_user[: len(decided)], [criteria.units.get(v, 1.0) for v in owns]]
        self.lower, self.upper = bounds_of(decided + owns).T * np.append(
            space.scale, np.ones(len(self.scale) - self._n)
        )
        self.mildest = np.append(np.zeros(len(decided)), [v.value for v in owns]).clip(self.lower, self.upper)
        self.free = np.setdiff1d(np.flatnonzero(self.lower < self.upper), menu.discrete)  # continuous
        self._thrift = np.zeros(len(self.scale))
        self._thrift[self.free[self.free < self._n]] = THRIFT / max(len(self.free), 1)

        self._tangents = Tangents(
            ["objective", *(row.name for row in criteria.rows)],
            [criteria.objective.expr, *(row.body for row in criteria.rows)],
        )
        self._tangents.bounds()  # refuses integer variables of the user's
        columns = ComponentMap((v, n) for n, v in enumerate([*self._variables, *self.rows.variables]))
        self._picker = picking(
            np.array([columns[v] for v in self._tangents.variables], np.intp), len(columns)
        )
        self.statement, self._worlds = verdict.statement, dict[tuple[Any, ...], World]()
        self._slopes = WeakKeyDictionary[Trial, Array]()
        self.solves = self.unsolved = 0
        self._set_origins()
        self._set_weights()

    def _set_origins(self) -> None:
        """A constraint on a change is measured from each scenario's own baseline."""
        criteria, none = self.criteria, np.zeros(len(self.scale))
        worlds = [self.world(baseline, none) for baseline in self.baselines]
        rules = reading.read_rules(self.menu.frame.policy, worlds[0].outcomes)
        unopened = {(r.name, ", ".join(k)) for r in rules for k in label_tuples(r.outcome.labels[r.unopened])}
        self._unopened = np.zeros(1 + len(criteria.rows), bool)
        self._origins = np.zeros((len(worlds), 1 + len(criteria.rows)))
        pattern = self._tangents.at(self._tangents.start())[1]
        pattern.data[:] = 1.0
        self._uses = (pattern @ self._picker)[:, len(self._variables) :]  # [row, reading]
        before = self.table(none, list(map(self.readings_of, worlds, self.baselines)))
        before[:, 0] = self.objectives(none, worlds, self.baselines)
        before[:, 1 + self.statement.with_own] = np.nan
        changes = {rule.name for rule in rules if rule.change}
        of_change = [self.robust.change, *(row.name in changes for row in criteria.rows)]
        self._origins = np.where(of_change, before, 0.0)
        self._unopened[1:] = [(row.name, row.where) in unopened for row in criteria.rows]
        self.before = before - self._origins

    def _set_weights(self) -> None:
        """The aims and the slacks are `_weights @ table.ravel() + _constants`."""
        criteria, (count, width) = self.criteria, self.before.shape
        cells = picking(np.arange(count * width), count * width)
        aims = cells[::width] * (criteria.sign / criteria.size)
        aims = sparse.csr_array(aims.mean(axis=0)[None]) if self.robust.aim == "mean" else aims
        self.sides = [  # scenario, row and sign of each slack
            (scenario, n, sign)
            for scenario in range(count)
            for n, row in enumerate(criteria.rows)
            for sign, bound in ((1, row.lower), (-1, row.upper))
            if np.isfinite(bound)
        ]
        factors = np.array([sign / criteria.rows[n].size for _, n, sign in self.sides])
        bounds = [criteria.rows[n].lower if sign > 0 else criteria.rows[n].upper for _, n, sign in self.sides]
        slacks = cells[[scenario * width + n + 1 for scenario, n, _ in self.sides]] * factors[:, None]
        origin = criteria.sign * np.nan_to_num(self.before[0, 0]) / criteria.size
        self._weights, self.n_aims = sparse.csr_array(sparse.vstack([aims, slacks])), aims.shape[0]
        self._constants = np.append(np.full(self.n_aims, -origin), -factors * bounds)

    def world(self, baseline: LandResult, values: Array) -> World:
        projects = self.menu.funded(values)
        key = (baseline, *projects)
        world = self._worlds.pop(key, None) or World(self.menu.frame, baseline, projects)
        self._worlds[key] = world
        if len(self._worlds) > KEPT * len(self.baselines):
            del self._worlds[next(iter(self._worlds))]
        return world

    def at(self, combination: Combination, values: Array, near: Trial | None = None) -> Trial | None:
        """The continuous decisions are those in `values`. None without an equilibrium in every scenario."""
        values = values.clip(self.lower, self.upper)
        values[self.menu.discrete] = [
            one[n] for one, n in zip(self.menu.levels.values(), combination, strict=True)
        ]
        decisions, states = values[: self._n], []
        try:
            same = near is not None and self.menu.funded(near.values) == self.menu.funded(values)
            worlds = near.worlds if near and same else [self.world(one, values) for one in self.baselines]
            for n, world in enumerate(worlds):
                self.solves += 1
                states.append(world.equilibrium(decisions, near.states[n] if near and same else None))
        except InfeasibleError:
            return None
        except ConvergenceError:
            self.unsolved += 1
            return None
        readings = [
            world.readings(self.rows, one, decisions) for world, one in zip(worlds, states, strict=True)
        ]
        table = self.table(values, readings)
        vector = self._weights @ table.ravel() + self._constants
        void = np.isnan(table) & (self._is_empty(readings) | np.isnan(self._origins))
        if not (np.isfinite(table) | void).all() or void[:, 0].any():
            self.unsolved += 1
            return None
        aims = vector[: self.n_aims] - self._thrift @ (values / self.scale) ** 2 / 2
        return Trial(
            combination, values, worlds, states, readings, aims, np.nan_to_num(vector[self.n_aims :], nan=1.0)
        )

    def table(self, values: Array, readings: list[Array]) -> Array:
        """[scenario, the objective and then each constraint], in the user's units.

        A constraint is NaN where it asks nothing: of a mean over nobody, or of what is not opened.
        """
        table = np.array(
            [self._tangents_at(values[at], one)[0] for at, one in zip(self._columns, readings, strict=True)]
        )
        return np.where(self._unopened & self._is_empty(readings), np.nan, table - self._origins)

    def objectives(self, values: Array, worlds: list[World], results: list[LandResult]) -> Array:
        """In each scenario, with the user's own variables at their best there."""
        decided = values[: self._n + len(self.menu.projects)]
        found = [
            self.statement.at(decided, w.parts_in(one))[0] for w, one in zip(worlds, results, strict=True)
        ]
        return np.array(found) - self._origins[:, 0]

    def _is_empty(self, readings: list[Array]) -> Mask:
        return (np.abs(readings) @ self._uses.T == 0) & (self._uses.sum(axis=1) > 0)

    def slopes(self, trial: Trial) -> Array:
        """[aim or slack, decision], by the decisions over their `scale`. A project has only its cost."""
        if trial in self._slopes:
            return self._slopes[trial]
        blocks, width = np.zeros((*self.before.shape, len(self.scale))), len(self._variables)
        for n, (world, at) in enumerate(zip(trial.worlds, self._columns, strict=True)):
            partials = (self._tangents_at(trial.values[at], trial.readings[n])[1] @ self._picker).toarray()
            blocks[n][:, at] = partials[:, :width] / self._to_user
            moves = world.slopes(self.rows, trial.states[n], trial.values[: self._n])
            blocks[n, :, : self._n] += partials[:, width:] @ moves
        slopes = self._weights @ np.vstack(list(blocks * self.scale))
        slopes[: self.n_aims] -= self._thrift * trial.values / self.scale
        return self._slopes.setdefault(trial, np.nan_to_num(slopes, posinf=0.0, neginf=0.0))

    def readings_of(self, world: World, result: LandResult) -> Array:
        return self.rows.picked(world.parts_in(result))

    def load(self, values: Array, world: World, result: LandResult) -> None:
        """Give the model's variables the values of this policy and its equilibrium."""
        assign(self._variables, values[self._columns[0]] / self._to_user)
        self.outcome_variables.show(quantities_of(result), world.parts_in(result))

    def _tangents_at(self, values: Array, readings: Array) -> tuple[Array, Any]:
        return self._tangents.at(self._picker @ np.append(values / self._to_user, readings))


def _baseline(scenario: Scenario, own: LandResult) -> LandResult:
    with prefixed(f"Scenario {scenario.number} has no baseline to improve on. "):
        return proof.reached(scenario.market, own)
