"""The best combination of levels and projects: by trying all, or by a search.

The search takes the effects of single changes to add up, and lets HiGHS find the best combination on that
assumption. An effect is at first the slope times the step. Before it counts it is measured, by solving the
market with that one change. Each proposal is solved in turn, and a better one becomes the new centre. After
a worse one, the next may differ from the centre in fewer decisions, down to single exchanges. Since
effects do not quite add up, every other proposal may seem to break a constraint by a little.

Changes that pay only together have no effect one by one. So a second search starts with everything taken,
where leaving out any one of them shows what they are worth.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land.data import Array
from rbsm_opt.land.market import data_of
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.menu import Combination
from rbsm_opt.policy.program import Program, Trial
from rbsm_opt.policy.response import Derivatives
from rbsm_opt.policy.search import UNMET, Search
from rbsm_opt.policy.selection import picking
from rbsm_opt.policy.variables import values_of
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.linear import solve_linear
from rbsm_opt.words import counted

WORK = 1.8e8  # bids times the equilibria that a search may solve, within the next two bounds
FEWEST, MOST = 200, 1024
EACH = 16  # about how many equilibria it takes to settle the continuous decisions of one combination
MET = 1e-8  # of a constraint's size: how far levels and projects alone may miss it
TIE = 1e-9  # of the objective's size: a decision that gains less is not worth taking
PENALTY = 1e4  # on a constraint that a proposal seems to miss
FEW = 30  # single changes, all of which are measured again at each centre
CHANGES = (np.inf,) * 6 + (4,) * 4 + (2,) * 6  # that each proposal from one centre may make
Step = tuple[int, int, int]  # a discrete decision, from one level to another


@dataclass(frozen=True, eq=False)
class Scored(Trial):
    """The least of `aims` is maximised, with no slack below 0. The equilibria are checked."""

    combination: Combination
    aims: Array
    slacks: Array
    miss: float

    @property
    def vector(self) -> Array:
        return np.append(self.aims, self.slacks)

    @property
    def rank(self) -> tuple[float, float]:
        """The higher, the better: first the constraints, and then the objective."""
        return -self.miss, float(self.aims.min()) - TIE * np.count_nonzero(self.combination)


class Scores:
    """A program's functions as aims and slacks, with the markets solved out."""

    def __init__(self, program: Program) -> None:
        self.program, self.solves, self.unsolved = program, 0, 0
        self.tolerance = TOLERANCE if len(program.free) else MET
        count, width = len(program.functions), len(program.sizes)
        self._rows, sides = np.nonzero(
            np.isfinite(program.row_bounds) & (np.arange(count - 1) % width > 0)[:, None]
        )
        signs = 1.0 - 2 * sides
        # The objective has `worst`, and a scenario's first row has its aim less `worst`.
        cases = np.arange(1, count, width) if program.guards_worst else np.array([-1])
        aims = picking(0 * cases, count) + picking(cases, count)
        self._weights = sparse.csr_array(
            sparse.vstack([aims, picking(1 + self._rows, count) * signs[:, None]])
        )
        self._bounds, self.n_aims = signs * program.row_bounds[self._rows, sides], len(cases)

    def at(
        self, combination: Combination, choices: Array, near: Trial | None = None, *, to_measure: bool = False
    ) -> Scored | None:
        """The continuous choices are those given. None without an equilibrium in every scenario.

        With feedback, the equilibria of a trial `near` this one are a start only `to_measure` an effect.
        """
        program, menu, choices = self.program, self.program.menu, choices.copy()
        levels = [some[n] for some, n in zip(menu.levels.values(), combination, strict=True)]
        choices[menu.discrete] = levels / menu.scale[menu.discrete]
        try:
            near = near if near and menu.funded(near.choices) == menu.funded(choices) else None
            worlds, states = near.worlds if near else program.worlds(choices), []
            choices[program.free] = choices.clip(*program.bounds(worlds))[program.free]
            values = menu.values(choices)
            for n, world in enumerate(worlds):
                self.solves += 1
                is_warm = to_measure or not world.space.economy.has_feedback
                states.append(world.equilibrium(values, near.states[n] if near and is_warm else None))
        except InfeasibleError:
            return None
        except ConvergenceError:
            self.unsolved += 1
            return None
        readings = program.read(worlds, states)
        values = program.at(choices, readings)[0]
        aims, slacks = np.split(self._weights @ values, [self.n_aims])
        slacks = np.where(program.void(values, readings)[self._rows], 1.0, slacks - self._bounds)
        if not np.isfinite(np.append(aims, slacks)).all():
            self.unsolved += 1
            return None
        miss = max(-float(slacks.min(initial=0.0)) - self.tolerance, 0.0)
        return Scored(choices, worlds, states, combination, aims, slacks, miss)

    def slopes(self, trial: Trial) -> Array:
        """[aim or slack, choice]. A project has only its cost."""
        program, n = self.program, len(self.program.menu.space.scale)
        readings = program.read(trial.worlds, trial.states)
        partials = self._weights @ program.at(trial.choices, readings)[1]
        slopes = partials[:, : len(trial.choices)].toarray()
        if n and readings.size:
            moves = []
            for world, state in zip(trial.worlds, trial.states, strict=True):
                decisions = world.space.within_bounds(trial.choices)
                moves.append(Derivatives(program.response(world, world.space), state, decisions).matrix())
            slopes[:, :n] += partials[:, len(trial.choices) :] @ np.vstack(moves)
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


@dataclass(eq=False)
class Combinations:
    """Keeps the best policy among the combinations that it tries."""

    scores: Scores
    optimiser: Search  # of one combination's continuous choices
    most: int
    best: Scored | None = None
    tried: set[Combination] = field(default_factory=set)  # each with its best continuous decisions
    measured: int = 0  # single changes that were solved only for their effect
    lost: int = 0  # combinations for which no equilibrium or optimum was found, although there may be one
    programs: int = 0
    cut_short: bool = False  # whether a search stopped at its limit
    _proposed: set[Combination] = field(default_factory=set)
    _effects: dict[Step, Array] = field(default_factory=dict)  # as last measured
    _seen: dict[Combination, Array] = field(default_factory=dict)  # without continuous decisions

    def __post_init__(self) -> None:
        self.program, self.menu = self.scores.program, self.scores.program.menu

    @property
    def exhaustive(self) -> bool:
        return len(self.tried) >= self.menu.size and not self.lost

    def shortcomings(self) -> Iterator[str]:
        if self.lost:
            yield (
                f"For {counted(self.lost, 'combination')}, no equilibrium or optimum was found, or an "
                "outcome has no value. One of them may be better."
            )
        if self.cut_short and not self.exhaustive:
            yield "The search stopped at its limit. To go on for longer, raise `combinations` under [search]."

    @property
    def spent(self) -> bool:
        return len(self.tried) + self.measured >= self.most

    def enumerate(self) -> None:
        with progress_bar("Combinations", self.menu.size, "combinations") as bar:
            for combination in self.menu.combinations():
                self._try(combination, None)
                bar.update()

    def search(self) -> None:
        """Up from nothing, and then down from everything. Each may try `most` combinations."""
        menu = self.menu
        self._try((0,) * len(menu.levels), None)
        self._climb()
        first, top = self.best, np.array([len(some) - 1 for some in menu.levels.values()])
        for members, most in menu.groups:
            if max(most, FEW) < len(members):  # too far from any that is allowed, and too dear to measure
                top[members] = np.array(first.combination)[members] if first else 0
        everything = tuple(top.tolist())
        if first and first.combination == everything:
            return
        self.best, self._effects, self.most = None, {}, self.most + len(self.tried) + self.measured
        with suppress(*[] if menu.allows(everything) else [InputError]):  # rivals may make no model together
            self._try(everything, None)
            self._climb()
        found = [one for one in (first, self.best) if one and menu.allows(one.combination)]
        self.best = max(found, key=lambda one: one.rank, default=None)

    def _climb(self) -> None:
        with progress_bar("Search", unit="rounds") as bar:
            while (centre := self.best) and not self.spent:
                self._search_around(centre)
                if self.best is centre:  # a change without a slope may still have an effect
                    unknown = [step for step in self._steps(centre) if step not in self._effects]
                    if not self._measure(centre, unknown):
                        break
                bar.update()
        self.cut_short |= self.spent

    def _try(self, combination: Combination, near: Scored | None) -> Scored | None:
        scores, unsolved, program = self.scores, self.scores.unsolved, self.program
        found = scores.at(combination, (near or self.best).choices if self.best else program.mildest, near)
        if found is None and len(self.program.free):  # higher limits may make room for it
            found = scores.at(
                combination, np.where(np.isfinite(program.upper), program.upper, program.mildest)
            )
        self.tried.update(filter(self.menu.allows, [combination]))
        self.lost += found is None and scores.unsolved > unsolved
        if found is not None:
            found = self._settled(found) if len(program.free) else found
            self._seen[combination] = found.vector
            best = self.best
            if best is None or found.rank > best.rank or not self.menu.allows(best.combination):
                self.best = found
        return found

    def _settled(self, start: Scored) -> Scored:
        """With its best continuous choices, or those that come closest to meeting the constraints."""
        optimiser = replace(self.optimiser, iterations=0, history=[])
        found = optimiser.run(start)
        self.lost += found is None and optimiser.status != UNMET
        choices = found.choices if found else values_of(self.program.choices)
        reached = self.scores.at(start.combination, choices, start)
        return max(reached or start, start, key=lambda one: one.rank)

    def _steps(self, centre: Scored) -> list[Step]:
        """Every single change, and staying as it is, decision by decision."""
        levels = zip(centre.combination, self.menu.levels.values(), strict=True)
        return [(n, now, to) for n, (now, some) in enumerate(levels) for to in range(len(some))]

    def _measure(self, centre: Scored, steps: Iterable[Step]) -> list[Step]:
        """Solve for each change alone, with the continuous decisions held. Returns those that it got to."""
        scores, done = self.scores, []
        for n, now, to in steps:
            if now == to or self.spent:
                continue
            combination = (*centre.combination[:n], to, *centre.combination[n + 1 :])
            vector = None if len(self.program.free) else self._seen.get(combination)
            if vector is None:
                if not len(self.program.free) and self.menu.allows(combination):
                    found = self._try(combination, centre)
                else:
                    found = scores.at(combination, centre.choices, centre, to_measure=True)
                    self.measured += 1
                vector = (found or centre).vector
            self._effects[n, now, to] = vector - centre.vector
            self._effects[n, to, now] = centre.vector - vector
            done.append((n, now, to))
        return done

    def _search_around(self, centre: Scored) -> None:
        """Until a proposal is better than all before it, or none is left."""
        scores, menu, steps = self.scores, self.menu, self._steps(centre)
        slopes, levels = scores.slopes(centre), list(menu.levels.values())
        columns = menu.discrete[[n for n, _, _ in steps]]
        lengths = np.array([levels[n][to] - levels[n][now] for n, now, to in steps]) / menu.scale[columns]
        guesses, first_project = slopes[:, columns] * lengths, len(levels) - len(menu.projects)
        few = len(steps) - len(levels) <= FEW
        at_once = [step for step in steps if few or (step[0] >= first_project and step not in self._effects)]
        fresh, failures = set(self._measure(centre, at_once)), 0
        while failures < len(CHANGES) and not self.spent:
            effects = np.transpose(
                [self._effects.get(step, guess) for step, guess in zip(steps, guesses.T, strict=True)]
            )
            hopeful = failures % 2 == 1 and not centre.miss
            proposal = self._proposal(
                centre, steps, effects, slopes[:, self.program.free], CHANGES[failures], hopeful
            )
            if proposal is None:
                failures += 1
                continue
            taken = [proposal[n] == to for n, _, to in steps]
            stale = [step for step, used in zip(steps, taken, strict=True) if used and step not in fresh]
            if measured := self._measure(centre, stale):
                fresh.update(measured)
                continue
            self._proposed.add(proposal)
            found = None if proposal in self.tried else self._try(proposal, centre)
            if self.best is not centre:
                return
            failures += found is not None or proposal not in self._seen

    def _proposal(
        self, centre: Scored, steps: list[Step], effects: Array, slopes: Array, changes: float, hopeful: bool
    ) -> Combination | None:
        """The best combination not yet tried, if effects add up. A binary variable stands for each step.

        A `hopeful` one must seem to gain, and seems to break the constraints as little as that allows.
        """
        n_aims, (owner, now, to) = self.scores.n_aims, np.transpose(steps)
        both, free, (rules, limits) = np.hstack([effects, slopes]), self.program.free, self.menu.rules
        sizes = np.abs(both).max(axis=1, initial=0.0)
        sizes[:n_aims] = sizes[:n_aims].max()
        sizes[sizes <= 1e-12] = 1.0
        spare = np.append(centre.aims - centre.aims.min(), centre.slacks) / sizes
        # Two more variables: the least gain of any aim, and the most by which a constraint is missed.
        elastic = np.where(np.arange(len(sizes))[:, None] < n_aims, [-1.0, 0.0], [0.0, 1.0])
        market = np.hstack([both / sizes[:, None], elastic])

        # A combination differs from one that was tried if it changes another decision, or one of its own.
        tried, moves = np.array(sorted(self._proposed | {centre.combination}))[:, owner], to != now
        own = (tried == to) & moves
        room = (np.array(self.program.bounds(centre.worlds)) - centre.choices)[:, free].clip(-1, 1)
        self.programs += 1
        one_level = sparse.csr_array((np.ones(len(to)), (owner, np.arange(len(to)))))
        capped = np.vstack([rules[:, owner] * (to > 0), moves])
        among_steps = sparse.vstack([one_level, *map(sparse.csr_array, [capped, moves - 2.0 * own])])
        rest = sparse.csr_array((among_steps.shape[0], len(free) + 2))
        ones = np.ones(one_level.shape[0])
        found = solve_linear(
            np.r_[TIE / sizes[0] * (to > 0), np.zeros(len(free)), -1.0, PENALTY],
            sparse.vstack([sparse.csr_array(market), sparse.hstack([among_steps, rest])]),
            np.r_[-spare, ones, np.full(len(capped), -np.inf), 1 - own.sum(axis=1)],
            np.r_[np.full(len(spare), np.inf), ones, limits, changes, np.full(len(own), np.inf)],
            np.r_[0 * to, room[0], 1e-4 if hopeful else -np.inf, 0],
            np.r_[0 * to + 1, room[1], np.inf, np.inf],
            integer=np.arange(market.shape[1]) < len(to),
            options={"mip_max_nodes": 1000},
        )
        return None if np.isnan(found.objective) else tuple(to[found.x[: len(to)] > 0.5].tolist())


def best_combination(search: Search) -> Combinations:
    program, menu = search.program, search.program.menu
    bids = sum(data_of(one).bids.size for one in program.baselines)
    usual = int(np.clip(WORK / bids, FEWEST, MOST)) // (EACH if len(program.free) else 1)
    settings = menu.frame.policy.search
    found = Combinations(Scores(program), search, settings.combinations or usual)
    if settings.method == "enumerate" and menu.size > (settings.combinations or 100 * MOST):
        raise settings.error(
            "method", "there are too many combinations to enumerate. Raise `combinations`, or let it search."
        )
    if settings.method == "enumerate" or (settings.method == "auto" and menu.size <= found.most):
        found.enumerate()
    else:
        found.search()
    if found.best is None:
        kind = ConvergenceError if found.scores.unsolved else InfeasibleError
        raise kind(
            "No policy tried has an equilibrium with a value for each outcome. Let the levels include 0."
        )
    return found
