"""The planner's objective and constraints as functions of the decisions, with every market solved out."""

from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InfeasibleError, prefixed
from rbsm_opt.land import LandResult
from rbsm_opt.land.interface import Array, State
from rbsm_opt.policy import proof, reading
from rbsm_opt.policy.choice.menu import Combination, Menu
from rbsm_opt.policy.choice.worlds import World
from rbsm_opt.policy.outcomes import Outcome
from rbsm_opt.policy.quantities import Quantities, quantities_of
from rbsm_opt.policy.selection import picking
from rbsm_opt.policy.variables import OutcomeVariables
from rbsm_opt.solvers.criteria import Criteria, bounds_of
from rbsm_opt.solvers.editable import Tangents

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
    """Made while the model holds the baseline's values."""

    def __init__(
        self, menu: Menu, baseline: LandResult, model: Any, variables: OutcomeVariables, criteria: Criteria
    ) -> None:
        self.menu, self.baseline, self.criteria, self.outcome_variables = menu, baseline, criteria, variables
        self.rows, space = variables.among(criteria.variables), menu.space
        decided = [*model.scaled_decision.values(), *(model.project[one.name] for one in menu.projects)]
        known = ComponentSet([*decided, *self.rows.variables])
        own = [v for v in criteria.variables if v not in known and not v.fixed]
        self._variables, self._n = [*decided, *own], len(space.scale)
        self._to_user = np.append(space.scale, np.ones(len(self._variables) - self._n))
        self.scale = np.r_[self._to_user[: len(decided)], [criteria.units.get(v, 1.0) for v in own]]
        self.lower, self.upper = bounds_of(self._variables).T * self._to_user
        self.mildest = np.append(np.zeros(len(decided)), [v.value for v in own]).clip(self.lower, self.upper)
        self.free = np.setdiff1d(np.flatnonzero(self.lower < self.upper), menu.discrete)  # continuous
        self._thrift = np.zeros(len(self._variables))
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
        self._keys, self._worlds = space.keys, dict[tuple[Any, ...], World]()
        self._slopes = WeakKeyDictionary[Trial, Array]()
        self.solves = self.unsolved = 0
        self.baselines = [self._baseline(n) for n in range(len(menu.scenarios))] or [baseline]
        self._set_origins()
        self._set_weights()

    def _baseline(self, n: int) -> LandResult:
        with prefixed(f"Scenario {n + 1} has no baseline to improve on. "):
            return self.menu.scenarios[n].apply(self.baseline.market).solve(proof.FORMULATION)

    def _set_origins(self) -> None:
        """Welfare and constraints on a change are measured from each scenario's own baseline."""
        none, criteria = (
            np.where(np.arange(len(self.scale)) < len(self._keys), 0.0, self.mildest),
            self.criteria,
        )
        self._shifts, self._origins = [], np.zeros((len(self.baselines), 1 + len(criteria.rows)))
        readings = []
        for n, baseline in enumerate(self.baselines):
            gain = self.baseline.welfare - baseline.welfare
            self._shifts.append(self.rows.picked(partial(_welfare_alone, gain, quantities_of(self.baseline))))
            readings.append(self.readings_of(self.world(baseline, none), baseline, n))
        sections = self.menu.settings.sections("constraint")
        rules = reading.read_rules(self.menu.settings, self.world(self.baseline, none).outcomes)
        changes = {rule.name for rule, one in zip(rules, sections, strict=True) if one.flag("change", False)}
        of_change = [self.menu.of_change, *(row.name in changes for row in criteria.rows)]
        self._origins = np.where(of_change, self.table(none, readings), 0.0)
        self.before = self.table(none, readings)

    def _set_weights(self) -> None:
        """The aims and the slacks are `_weights @ table.ravel() + _constants`."""
        criteria, (count, width) = self.criteria, self.before.shape
        cells = picking(np.arange(count * width), count * width)
        aims = cells[::width] * (criteria.sign / criteria.size)
        aims = sparse.csr_array(aims.mean(axis=0)[None]) if self.menu.aim == "mean" else aims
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
        world = self._worlds.pop(key, None) or World(self.menu.settings, self._keys, baseline, projects)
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
            world.readings(self.rows, state, decisions) + shift
            for world, state, shift in zip(worlds, states, self._shifts, strict=True)
        ]
        return self.trial(combination, values, worlds, states, readings)

    def trial(
        self,
        combination: Combination,
        values: Array,
        worlds: list[World],
        states: list[State],
        readings: list[Array],
    ) -> Trial | None:
        vector = self._weights @ self.table(values, readings).ravel() + self._constants
        if not np.isfinite(vector).all():
            self.unsolved += 1
            return None
        aims = vector[: self.n_aims] - self._thrift @ (values / self.scale) ** 2 / 2
        return Trial(combination, values, worlds, states, readings, aims, vector[self.n_aims :])

    def table(self, values: Array, readings: list[Array]) -> Array:
        """[scenario, the objective and then each constraint], in the user's units."""
        return np.array([self._tangents_at(values, one)[0] for one in readings]) - self._origins

    def slopes(self, trial: Trial) -> Array:
        """[aim or slack, decision], by the decisions over their `scale`. A project has only its cost."""
        if trial in self._slopes:
            return self._slopes[trial]
        blocks, width = [], len(self.scale)
        for world, state, readings in zip(trial.worlds, trial.states, trial.readings, strict=True):
            partials = (self._tangents_at(trial.values, readings)[1] @ self._picker).toarray()
            block = partials[:, :width] / self._to_user
            block[:, : self._n] += partials[:, width:] @ world.slopes(
                self.rows, state, trial.values[: self._n]
            )
            blocks.append(block * self.scale)
        slopes = self._weights @ np.vstack(blocks)
        slopes[: self.n_aims] -= self._thrift * trial.values / self.scale
        return self._slopes.setdefault(trial, np.nan_to_num(slopes, posinf=0.0, neginf=0.0))

    def readings_of(self, world: World, result: LandResult, scenario: int) -> Array:
        return self.rows.picked(partial(world.parts, quantities_of(result))) + self._shifts[scenario]

    def load(self, values: Array, world: World, result: LandResult) -> None:
        """Give the model's variables the values of this policy and its equilibrium."""
        for variable, value in zip(self._variables, (values / self._to_user).tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        quantities = quantities_of(result)
        self.outcome_variables.show(quantities, partial(world.parts, quantities))

    def _tangents_at(self, values: Array, readings: Array) -> tuple[Array, Any]:
        return self._tangents.at(self._picker @ np.append(values / self._to_user, readings))


def _welfare_alone(amount: float, quantities: Quantities, outcome: Outcome) -> list[Array]:
    return [np.full(len(part), amount * (outcome.kind == "welfare")) for part in outcome.parts(quantities)]
