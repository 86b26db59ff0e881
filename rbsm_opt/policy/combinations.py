"""The best combination of levels and projects: by trying all, or by a search.

The search takes the effects of single changes to add up, and lets HiGHS find the best combination on that
assumption. An effect is at first the slope times the step. Before it counts it is measured, by solving the
market with that one change. Each proposal is solved in turn, and a better one becomes the new centre. After
a worse one, the next may differ from the centre in fewer decisions, down to single exchanges. Since
effects do not quite add up, every other proposal may seem to break a constraint by a little.

Changes that pay only together have no effect one by one. So a second search starts with everything taken,
where leaving out any one of them shows what they are worth.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land.data import Array
from rbsm_opt.land.market import data_of
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.menu import Combination
from rbsm_opt.policy.program import Trial
from rbsm_opt.policy.response import Derivatives
from rbsm_opt.policy.search import UNMET, Search
from rbsm_opt.policy.selection import picking
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.linear import solve_linear
from rbsm_opt.words import counted

WORK = 1.8e8  # bids times the equilibria that a search may solve, within the next two bounds
FEWEST, MOST = 200, 1024
EACH = 16  # about how many equilibria it takes to settle the continuous decisions of one combination
MET = 1e-8  # of a constraint's size: how far levels and projects alone may miss it
TIE = 1e-9  # of the objective's size: a decision that gains less is not worth taking
SLIGHT = 1e-6  # of a score's size: smaller effects are not magnified for HiGHS
PENALTY = 1e4  # on a constraint that a proposal seems to miss
FEW = 30  # single changes, all of which are measured again at each centre
CHANGES = (np.inf,) * 6 + (4,) * 4 + (2,) * 6  # that each proposal from one centre may make
Step = tuple[int, int, int]  # a discrete decision, from one level to another


@dataclass(frozen=True, eq=False)
class Scored(Trial):
    """A policy with checked equilibria."""

    combination: Combination
    scores: Array  # the objective, and then the slack of each side of each row, which must not be below 0
    miss: float

    @property
    def rank(self) -> tuple[float, float]:
        """The higher, the better: first the constraints, and then the objective."""
        return -self.miss, self.scores[0] - TIE * np.count_nonzero(self.combination)


class Combinations:
    """Keeps the `best` policy among the combinations that it has `tried`, each with its best other choices.

    For those that are `lost`, no equilibrium or optimum was found, although there may be one.
    """

    def __init__(self, optimiser: Search) -> None:
        self.optimiser, self.program, self.menu = optimiser, optimiser.program, optimiser.program.menu
        self.best: Scored | None = None
        self.tried, self.lost = set[Combination](), set[Combination]()
        self.solves = self.programs = 0  # of markets, and of integer programs
        self._is_mixed = bool(len(self.program.free))
        self.tolerance = TOLERANCE if self._is_mixed else MET
        bids = sum(data_of(one).bids.size for one in self.program.baselines)
        usual = int(np.clip(WORK / bids, FEWEST, MOST)) // (EACH if self._is_mixed else 1)
        self._most = self.menu.settings.search.combinations or usual
        self._measured = 0  # single changes that were solved only for their effect
        self._proposed, self._seen = set[Combination](), dict[Combination, Array]()
        self._effects: dict[Step, Array] = {}  # on the scores, as last measured
        self._rows, sides = np.nonzero(np.isfinite(self.program.row_bounds))
        signs, places = np.append(1.0, 1.0 - 2 * sides), np.append(0, 1 + self._rows)
        self._weights = sparse.csr_array(picking(places, len(self.program.functions)) * signs[:, None])
        self._origins = signs * np.append(0.0, self.program.row_bounds[self._rows, sides])

    def choose(self) -> Scored:
        """By the method of [search]."""
        settings, size, warnings = self.menu.settings.search, self.menu.size, self.optimiser.warnings
        if settings.method == "enumerate" and size > (settings.combinations or 100 * MOST):
            raise settings.error("method", "too many combinations to enumerate. Raise `combinations`.")
        if settings.method == "enumerate" or (settings.method == "auto" and size <= self._most):
            with progress_bar("Combinations", size, "combinations") as bar:
                for combination in self.menu.combinations():
                    self._try(combination, None)
                    bar.update()
        elif self._search() and not self.exhaustive:
            warnings.append("The search stopped at its limit. To go on, raise `combinations` under [search].")
        if self.lost:
            cause = "no equilibrium or optimum was found, or an outcome has no value"
            warnings.append(f"For {counted(len(self.lost), 'combination')}, {cause}. One may be better.")
        if self.best is None:
            cause = "No policy tried has an equilibrium with a value for each outcome"
            raise (ConvergenceError if self.lost else InfeasibleError)(f"{cause}. Let the levels include 0.")
        return self.best

    @property
    def exhaustive(self) -> bool:
        return len(self.tried) >= self.menu.size and not self.lost

    # One combination

    def _scored(
        self, combination: Combination, choices: Array, near: Trial | None, rough: bool = False
    ) -> Scored | None:
        """With these continuous choices. It is None if the market has no equilibrium, or if that is lost.

        With feedback, the equilibria of a trial `near` this one are a start only for a `rough` score.
        """
        program, menu, choices = self.program, self.menu, choices.copy()
        levels = [some[n] for some, n in zip(menu.levels.values(), combination, strict=True)]
        choices[menu.discrete] = levels / menu.scale[menu.discrete]
        near = near if near and menu.funded(near.choices) == menu.funded(choices) else None
        try:
            worlds, states = near.worlds if near else program.worlds(choices), []
            choices[program.free] = choices.clip(*program.bounds(worlds))[program.free]
            for n, world in enumerate(worlds):
                self.solves += 1
                start = near.states[n] if near and (rough or not world.space.economy.has_feedback) else None
                states.append(world.equilibrium(menu.values(choices), start))
        except InfeasibleError:
            return None
        except ConvergenceError:
            self.lost.add(combination)
            return None
        readings = program.read(worlds, states)
        values = program.at(choices := program.hold(choices, readings), readings)[0]
        void = np.append(False, program.void(values, readings)[self._rows])
        if not np.isfinite(scores := np.where(void, 1.0, self._weights @ values - self._origins)).all():
            self.lost.add(combination)
            return None
        self.lost.discard(combination)
        miss = max(-scores[1:].min(initial=0.0) - self.tolerance, 0.0)
        return Scored(np.nan_to_num(choices), worlds, states, combination, scores, miss)

    def _try(self, combination: Combination, near: Scored | None) -> Scored | None:
        program, best = self.program, self.best
        found = self._scored(combination, (near or best).choices if best else program.mildest, near)
        if found is None and self._is_mixed:  # higher limits may make room for it
            highest = np.where(np.isfinite(program.upper), program.upper, program.mildest)
            found = self._scored(combination, highest, None)
        self.tried.update(filter(self.menu.allows, [combination]))
        if found is not None:
            found = self._settled(found) if self._is_mixed else found
            self._seen[combination] = found.scores
            if best is None or found.rank > best.rank or not self.menu.allows(best.combination):
                self.best = found
        return found

    def _settled(self, start: Scored) -> Scored:
        """With its best continuous choices, or those that come closest to meeting the constraints."""
        optimiser = replace(self.optimiser, iterations=0, history=[])
        found = optimiser.run(start)
        reached = self._scored(start.combination, found.choices if found else optimiser.ended()[0], start)
        if found is None and optimiser.status != UNMET:
            self.lost.add(start.combination)
        return max(reached or start, start, key=lambda one: one.rank)

    # The search

    @property
    def _is_spent(self) -> bool:
        return len(self.tried) + self._measured >= self._most

    def _search(self) -> bool:
        """Up from nothing, and then down from everything. Returns whether either stopped at its limit."""
        menu = self.menu
        is_cut_short = self._climb((0,) * len(menu.levels))
        first, top = self.best, np.array([len(some) - 1 for some in menu.levels.values()])
        for members, most in menu.groups:
            if max(most, FEW) < len(members):  # too far from any that is allowed, and too dear to measure
                top[members] = np.array(first.combination)[members] if first else 0
        everything = tuple(top.tolist())
        if not first or first.combination != everything:
            self.best, self._effects, self._most = None, {}, self._most + len(self.tried) + self._measured
            with suppress(*[] if menu.allows(everything) else [InputError]):  # rivals may make no model
                is_cut_short |= self._climb(everything)
            found = [one for one in (first, self.best) if one and menu.allows(one.combination)]
            self.best = max(found, key=lambda one: one.rank, default=None)
        return is_cut_short

    def _climb(self, start: Combination) -> bool:
        self._try(start, None)
        with progress_bar("Search", unit="rounds") as bar:
            while (centre := self.best) and not self._is_spent:
                levels = enumerate(zip(centre.combination, self.menu.levels.values(), strict=True))
                steps = [(n, now, to) for n, (now, some) in levels for to in range(len(some))]  # or staying
                self._search_around(centre, steps)
                unknown = [step for step in steps if step not in self._effects]
                if self.best is centre and not self._measure(centre, unknown):  # not all effects have a slope
                    break
                bar.update()
        return self._is_spent

    def _measure(self, centre: Scored, steps: Iterable[Step]) -> list[Step]:
        """Solve for each change alone, with the continuous decisions held. Returns those that it got to."""
        done = []
        for n, now, to in steps:
            if now == to or self._is_spent:
                continue
            combination = (*centre.combination[:n], to, *centre.combination[n + 1 :])
            if not self._is_mixed and combination in self._seen:
                scores = self._seen[combination]
            elif not self._is_mixed and self.menu.allows(combination):
                scores = (self._try(combination, centre) or centre).scores
            else:
                scores = (self._scored(combination, centre.choices, centre, rough=True) or centre).scores
                self._measured += 1
            self._effects[n, now, to] = scores - centre.scores
            self._effects[n, to, now] = centre.scores - scores
            done.append((n, now, to))
        return done

    def _slopes(self, trial: Trial) -> Array:
        """[score, choice]. A project has only its cost."""
        program, n, moves = self.program, len(self.menu.keys), []
        readings = program.read(trial.worlds, trial.states)
        partials = self._weights @ program.at(trial.choices, readings)[1]
        slopes = partials[:, : len(trial.choices)].toarray()
        if n and readings.size:
            for world, state in zip(trial.worlds, trial.states, strict=True):
                response = world.response(program.criteria.readings, world.space)
                moves.append(Derivatives(response, state, world.space.within_bounds(trial.choices)).matrix())
            slopes[:, :n] += partials[:, len(trial.choices) :] @ np.vstack(moves)
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def _search_around(self, centre: Scored, steps: list[Step]) -> None:
        """Until a proposal is better than all before it, or none is left."""
        menu, slopes, levels = self.menu, self._slopes(centre), list(self.menu.levels.values())
        columns = menu.discrete[[n for n, _, _ in steps]]
        lengths = np.array([levels[n][to] - levels[n][now] for n, now, to in steps]) / menu.scale[columns]
        guesses, first_project = (slopes[:, columns] * lengths).T, len(levels) - len(menu.projects)
        few = len(steps) - len(levels) <= FEW
        at_once = [step for step in steps if few or (step[0] >= first_project and step not in self._effects)]
        fresh, failures = set(self._measure(centre, at_once)), 0
        while failures < len(CHANGES) and not self._is_spent:
            effects = np.transpose(list(map(self._effects.get, steps, guesses)))
            if (proposal := self._proposal(centre, steps, effects, slopes, failures)) is None:
                failures += 1
                continue
            stale = [(n, now, to) for n, now, to in steps if proposal[n] == to and (n, now, to) not in fresh]
            if measured := self._measure(centre, stale):
                fresh.update(measured)
                continue
            self._proposed.add(proposal)
            found = None if proposal in self.tried else self._try(proposal, centre)
            if self.best is not centre:
                return
            failures += found is not None or proposal not in self._seen

    def _proposal(
        self, centre: Scored, steps: list[Step], effects: Array, slopes: Array, failures: int
    ) -> Combination | None:
        """The best combination not yet tried, if effects add up.

        The variables are a binary one for each step, the moves of the continuous choices, the gain, and the
        most by which a row is missed. After an odd number of `failures`, a proposal must seem to gain, and
        seems to break the constraints as little as that allows.
        """
        program, rules, (owner, now, to) = self.program, self.menu.rules, np.transpose(steps)
        sizes = np.abs(np.hstack([effects, slopes[:, program.free]])).max(axis=1, initial=SLIGHT)
        sizes[0] = sizes[np.append(True, self._rows % len(program.sizes) == 0)].max()  # with the worst cases
        is_aim, unknown = np.arange(len(sizes)) == 0, program.unknown
        market = np.c_[np.hstack([effects, slopes[:, unknown]]) / sizes[:, None], -1.0 * is_aim, ~is_aim]
        market[np.abs(market) < TIE] = 0.0  # rounding, which HiGHS could not scale
        room = (np.array(program.bounds(centre.worlds)) - centre.choices)[:, unknown].clip(-1, 1)
        least_gain = 1e-4 if failures % 2 and not centre.miss else -np.inf

        # A combination differs from one that was tried if it changes another decision, or one of its own.
        tried, moves = np.array(sorted(self._proposed | {centre.combination}))[:, owner], to != now
        own, one_level = (tried == to) & moves, np.ones(len(centre.combination))
        capped = np.vstack([rules[:, owner] * (to > 0), moves])
        blocks: Any = picking(owner, len(one_level)).T, capped, moves - 2.0 * own
        among_steps: Any = sparse.vstack(blocks, "csr")
        among_steps.resize(among_steps.shape[0], market.shape[1])
        self.programs += 1
        found = solve_linear(
            np.r_[TIE / sizes[0] * (to > 0), np.zeros(len(unknown)), -1.0, PENALTY],
            sparse.vstack([market, among_steps]),
            np.r_[-centre.scores / sizes * ~is_aim, one_level, np.full(len(capped), -np.inf), 1 - own.sum(1)],
            np.r_[np.inf * sizes, one_level, rules[:, -1], CHANGES[failures], np.full(len(own), np.inf)],
            np.r_[0 * to, room[0], least_gain, 0],
            np.r_[0 * to + 1, room[1], np.inf, np.inf],
            integer=np.arange(market.shape[1]) < len(to),
            options={"mip_max_nodes": 1000},
        )
        return None if np.isnan(found.objective) else tuple(to[found.x[: len(to)] > 0.5].tolist())
