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
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array
from rbsm_opt.policy.choice.continuous import PENALTY, elastic, row_sizes, settled
from rbsm_opt.policy.choice.menu import Combination
from rbsm_opt.policy.choice.trials import TIE, Trial, Trials
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.linear import solve_linear

FEW = 30  # single changes, all of which are measured again at each centre
CHANGES = (np.inf,) * 6 + (4,) * 4 + (2,) * 6  # that each proposal from one centre may make
Step = tuple[int, int, int]  # a discrete decision, from one level to another


@dataclass(eq=False)
class Combinations:
    """Keeps the best policy among the combinations that it tries."""

    trials: Trials
    most: int
    iterations: int  # for the continuous decisions of one combination
    best: Trial | None = None
    tried: set[Combination] = field(default_factory=set)  # each with its best continuous decisions
    measured: int = 0  # single changes that were solved only for their effect
    lost: int = 0  # combinations for which no equilibrium was found, although there may be one
    programs: int = 0
    cut_short: bool = False  # whether a search stopped at its limit
    _proposed: set[Combination] = field(default_factory=set)
    _effects: dict[Step, Array] = field(default_factory=dict)  # as last measured
    _seen: dict[Combination, Array] = field(default_factory=dict)  # without continuous decisions

    @property
    def spent(self) -> bool:
        return len(self.tried) + self.measured >= self.most

    def enumerate(self) -> None:
        with progress_bar("Combinations", self.trials.menu.size, "combinations") as bar:
            for combination in self.trials.menu.combinations():
                self._try(combination, None)
                bar.update()

    def search(self) -> None:
        """Up from nothing, and then down from everything. Each may try `most` combinations."""
        menu = self.trials.menu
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

    def _try(self, combination: Combination, near: Trial | None) -> Trial | None:
        trials, unsolved = self.trials, self.trials.unsolved
        found = trials.at(combination, (near or self.best).values if self.best else trials.mildest, near)
        if found is None and len(trials.free):  # higher limits may make room for it
            found = trials.at(combination, np.where(np.isfinite(trials.upper), trials.upper, trials.mildest))
        self.tried.update(filter(trials.menu.allows, [combination]))
        self.lost += found is None and trials.unsolved > unsolved
        if found is not None:
            found = settled(trials, found, self.iterations)
            self._seen[combination] = found.vector
            best = self.best
            if best is None or found.rank > best.rank or not trials.menu.allows(best.combination):
                self.best = found
        return found

    def _steps(self, centre: Trial) -> list[Step]:
        """Every single change, and staying as it is, decision by decision."""
        levels = zip(centre.combination, self.trials.menu.levels.values(), strict=True)
        return [(n, now, to) for n, (now, some) in enumerate(levels) for to in range(len(some))]

    def _measure(self, centre: Trial, steps: Iterable[Step]) -> list[Step]:
        """Solve for each change alone, with the continuous decisions held. Returns those that it got to."""
        trials, done = self.trials, []
        for n, now, to in steps:
            if now == to or self.spent:
                continue
            combination = (*centre.combination[:n], to, *centre.combination[n + 1 :])
            vector = None if len(trials.free) else self._seen.get(combination)
            if vector is None:
                if not len(trials.free) and trials.menu.allows(combination):
                    found = self._try(combination, centre)
                else:
                    found, self.measured = trials.at(combination, centre.values, centre), self.measured + 1
                vector = (found or centre).vector
            self._effects[n, now, to] = vector - centre.vector
            self._effects[n, to, now] = centre.vector - vector
            done.append((n, now, to))
        return done

    def _search_around(self, centre: Trial) -> None:
        """Until a proposal is better than all before it, or none is left."""
        trials, menu, steps = self.trials, self.trials.menu, self._steps(centre)
        slopes, levels = trials.slopes(centre), list(menu.levels.values())
        columns = menu.discrete[[n for n, _, _ in steps]]
        lengths = np.array([levels[n][to] - levels[n][now] for n, now, to in steps]) / trials.scale[columns]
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
                centre, steps, effects, slopes[:, trials.free], CHANGES[failures], hopeful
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
        self, centre: Trial, steps: list[Step], effects: Array, slopes: Array, changes: float, hopeful: bool
    ) -> Combination | None:
        """The best combination not yet tried, if effects add up. A binary variable stands for each step.

        A `hopeful` one must seem to gain, and seems to break the constraints as little as that allows.
        """
        trials, (owner, now, to) = self.trials, np.transpose(steps)
        both, free, (rules, limits) = np.hstack([effects, slopes]), trials.free, trials.menu.rules
        sizes = row_sizes(both, trials.n_aims)
        spare = np.append(centre.aims - centre.aims.min(), centre.slacks) / sizes
        market = np.hstack([both / sizes[:, None], elastic(len(sizes), trials.n_aims)])

        # A combination differs from one that was tried if it changes another decision, or one of its own.
        tried, moves = np.array(sorted(self._proposed | {centre.combination}))[:, owner], to != now
        own = (tried == to) & moves
        room = ((np.array([trials.lower, trials.upper]) - centre.values) / trials.scale)[:, free].clip(-1, 1)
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
