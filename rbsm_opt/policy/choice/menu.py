"""What a policy file offers to choose from, and how the choice is to be made."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, compress, product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rbsm_opt.errors import InputError, prefixed
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.result import state_of
from rbsm_opt.policy.choice.projects import Project, read_projects, with_projects
from rbsm_opt.policy.instruments import SLIVER, DecisionSpace
from rbsm_opt.policy.reading import Frame, read_decisions
from rbsm_opt.policy.selection import Openings
from rbsm_opt.policy.settings import PolicySettings, RobustSettings
from rbsm_opt.scenarios.plan import variants_of

Combination = tuple[int, ...]  # for each discrete decision, the position of its level
MOST_SCENARIOS = 100
LISTED = 16  # projects, whose allowed combinations can be counted one by one


class Scenario(NamedTuple):
    number: int  # 0 for the model as it is, unless it is among those that were given
    labels: Mapping[str, Any]
    market: LandMarket


@dataclass(frozen=True, eq=False)
class Menu:
    """Decisions are numbered as in the space, with the projects after them."""

    frame: Frame
    space: DecisionSpace
    projects: list[Project]
    levels: dict[int, Array]  # of each discrete decision, in the user's units, the mildest first
    groups: list[tuple[range, int]]  # each instrument's discrete decisions, and how many may be taken
    scenarios: list[Scenario]  # the model as it is comes first; none without [robust]

    @property
    def is_plain(self) -> bool:
        """Whether there are only continuous decisions, in one market."""
        return not (self.levels or self.scenarios)

    @cached_property
    def discrete(self) -> Positions:
        return np.array(list(self.levels), np.intp)

    @cached_property
    def rules(self) -> tuple[Array, Array]:
        """A and b in A @ taken <= b, where a decision is taken unless it is at its mildest level."""
        unit, first = np.eye(len(self.levels)), len(self.levels) - len(self.projects)
        of = {project.name: unit[first + n] for n, project in enumerate(self.projects)}
        rows = [(unit[members].sum(axis=0), most) for members, most in self.groups]
        for one in self.projects:
            rows += [(of[one.name] - of[name], 0) for name in one.source.needs]
            rows += [(of[one.name] + of[name], 1) for name in one.source.excludes]
        return np.reshape([a for a, _ in rows], (len(rows), len(unit))), np.array([b for _, b in rows], float)

    def allows(self, combination: Combination) -> bool:
        return bool((self.rules[0] @ (np.array(combination) > 0) <= self.rules[1]).all())

    @cached_property
    def size(self) -> int:
        """How many combinations there are. With very many projects, their rules are not counted."""
        sizes = [2 ** len(self.projects) if len(self.projects) > LISTED else len(self._portfolios())]
        for members, most in self.groups:
            ways = [1]  # to take 0, 1, ... of the decisions so far
            for others in (len(self.levels[n]) - 1 for n in self.discrete[members]):
                ways = [a + others * b for a, b in zip([*ways, 0], [0, *ways], strict=True)][: most + 1]
            sizes.append(sum(ways))
        return prod(sizes)

    def combinations(self) -> Iterator[Combination]:
        """All that the rules allow. Those with the same projects follow one another."""
        parts = [list(self._of_instrument(members, most)) for members, most in self.groups]
        for portfolio, *levels in product(self._portfolios(), *parts):
            yield sum(levels, ()) + portfolio

    def _of_instrument(self, members: range, most: int) -> Iterator[Combination]:
        others = [range(1, len(self.levels[n])) for n in self.discrete[members]]
        for count in range(most + 1):
            for taken in combinations([n for n, some in enumerate(others) if some], count):
                for picked in product(*(others[n] for n in taken)):
                    level = dict(zip(taken, picked, strict=True))
                    yield tuple(level.get(n, 0) for n in range(len(others)))

    def _portfolios(self) -> list[Combination]:
        rest = (0,) * (len(self.levels) - len(self.projects))
        return [one for one in product((0, 1), repeat=len(self.projects)) if self.allows(rest + one)]

    def funded(self, values: Array) -> Sequence[Project]:
        return tuple(compress(self.projects, values[len(self.space.scale) :]))


def read_menu(settings: PolicySettings, folder: Path, baseline: LandResult) -> Menu:
    market, projects = baseline.market, read_projects(settings.project, folder)
    scenarios = _read_scenarios(settings.robust, folder, market) if "robust" in settings else []
    built = [with_projects(market, [one]) for one in projects]
    with suppress(InputError):  # some may rule each other out
        built.append(with_projects(market, projects))
    openings = Openings([market, *built, *(one.market for one in scenarios)])
    space = read_decisions(settings, market, state_of(baseline).economy, openings)
    levels: dict[int, Array] = {}
    groups = []
    for one, places in space.split(np.arange(len(space.scale))):
        if one.levels:
            groups.append((range(len(levels), len(levels) + len(places)), one.choose or len(places)))
            for n, lower, upper in zip(places.tolist(), one.lower, one.upper, strict=True):
                # A limit cannot go below the stock, so such a level is no choice for it.
                kept = [x for x in one.levels if abs(np.clip(x, lower, upper) - x) <= margin(space)[n]]
                if not kept:
                    raise settings.error(
                        one.kind,
                        f"every level of '{one.name}' takes a limit below the stock. Add the level 0.",
                    )
                levels[n] = np.array(sorted(kept, key=abs))
    if projects and any(one.name == "project" for one in space.instruments):
        raise settings.error("project", "an instrument is called 'project', as the projects are. Rename it.")
    levels |= {len(space.scale) + n: np.array([0.0, 1.0]) for n in range(len(projects))}
    if "search" in settings and not levels:
        raise settings.error("search", "[search] is for levels and projects, and there are none. Remove it.")
    frame = Frame(settings, space.keys, openings, baseline.welfare)
    return Menu(frame, space, projects, levels, groups, scenarios)


def _read_scenarios(robust: RobustSettings, folder: Path, market: LandMarket) -> list[Scenario]:
    """The model as it is counts once, whether or not it is among them."""
    variants, scenarios = variants_of(robust.required("scenarios"), market, folder), []
    if len(variants) > MOST_SCENARIOS:
        raise robust.error(
            "scenarios",
            f"there are {len(variants):,} scenarios, and the limit is {MOST_SCENARIOS}. Optimise over a "
            "handful, then try the policy on all of them with `stress`.",
        )
    for n, one in enumerate(variants, 1):
        with prefixed(f"Scenario {n}: "):
            scenarios.append(Scenario(n, one.labels, one.apply(market)))
    own = next((one for one in scenarios if _is_same(one.market, market)), Scenario(0, {}, market))
    return [own, *(one for one in scenarios if one is not own)]


def _is_same(one: LandMarket, other: LandMarket) -> bool:
    a, b = one.tables, other.tables
    alike = (a[name].astype(object).equals(b[name].astype(object)) for name in a)
    return one.settings == other.settings and a.keys() == b.keys() and all(alike)


def margin(space: DecisionSpace) -> Array:
    """How far outside its bounds a decision may lie, since those of a limit keep a sliver from the stock."""
    return 10 * SLIVER * space.scale
