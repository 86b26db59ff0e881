"""What a policy file offers to choose from: instruments, their levels, projects and scenarios."""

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
from rbsm_opt.policy.instruments import Instrument, keys_of, read_instruments, split
from rbsm_opt.policy.selection import Openings
from rbsm_opt.policy.settings import PolicySettings, ProjectSettings, RobustSettings
from rbsm_opt.policy.space import DecisionSpace
from rbsm_opt.policy.worlds import MARGIN, Frame, Project, with_projects
from rbsm_opt.scenarios.changes import read_changes
from rbsm_opt.scenarios.common import among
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
    instruments: list[Instrument]
    space: DecisionSpace  # in the model as it is
    projects: list[Project]
    levels: dict[int, Array]  # of each discrete decision, in the user's units, the mildest first
    groups: list[tuple[range, int]]  # each instrument's discrete decisions, and how many may be taken
    scenarios: list[Scenario]  # the model as it is comes first, and is alone without [robust]

    @cached_property
    def scale(self) -> Array:
        return np.append(self.space.scale, np.ones(len(self.projects)))

    def values(self, choices: Array) -> Array:
        """The scaled decisions and projects in the user's units, without the rounding of the scale."""
        values = choices[: len(self.scale)] * self.scale
        for one, part in split(self.instruments, values):
            part[:] = part if one.levels else part.clip(one.lower, one.upper)
        for n, levels in self.levels.items():
            values[n] = levels[np.abs(levels - values[n]).argmin()]
        return values

    @cached_property
    def discrete(self) -> Positions:
        return np.array(list(self.levels), np.intp)

    @cached_property
    def rules(self) -> tuple[Array, Array]:
        """A and b in A @ taken <= b, where a decision is taken unless it is at its mildest level."""
        places, first = np.arange(len(self.levels)), len(self.levels) - len(self.projects)
        of = {project.name: 1.0 * (places == first + n) for n, project in enumerate(self.projects)}
        rows = [(1.0 * np.isin(places, members), most) for members, most in self.groups]
        for one in self.projects:
            rows += [(of[one.name] - of[name], 0) for name in one.source.needs]
            rows += [(of[one.name] + of[name], 1) for name in one.source.excludes]
        return np.reshape([a for a, _ in rows], (len(rows), len(places))), np.array(
            [b for _, b in rows], float
        )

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

    def funded(self, choices: Array) -> Sequence[Project]:
        return tuple(compress(self.projects, choices[len(self.space.scale) :]))


def read_menu(settings: PolicySettings, folder: Path, baseline: LandResult) -> Menu:
    market, projects = baseline.market, _read_projects(settings.project, folder)
    scenarios = [Scenario(0, {}, market)]
    if "robust" in settings:
        scenarios = _read_scenarios(settings.robust, folder, market)
    built = [with_projects(market, [one]) for one in projects]
    with suppress(InputError):  # some may rule each other out
        built.append(with_projects(market, projects))
    openings = Openings([*built, *(one.market for one in scenarios)])
    instruments, economy = read_instruments(settings, market, state_of(baseline).economy, openings)
    space = DecisionSpace.of(economy, instruments)
    levels: dict[int, Array] = {}
    groups = []
    for one, places in split(instruments, np.arange(len(space.scale))):
        if one.levels:
            groups.append((range(len(levels), len(levels) + len(places)), one.choose or len(places)))
            for n, lower, upper in zip(places.tolist(), one.lower, one.upper, strict=True):
                # A limit cannot go below the stock, so such a level is no choice for it.
                kept = [x for x in one.levels if abs(np.clip(x, lower, upper) - x) <= MARGIN * space.scale[n]]
                if not kept:
                    cause = f"every level of '{one.name}' takes a limit below the stock"
                    raise settings.error(None, f"{cause}. Add the level 0.")
                levels[n] = np.array(sorted(kept, key=abs))
    if projects and any(one.name == "project" for one in instruments):
        raise settings.error("project", "an instrument is called 'project', as the projects are. Rename it.")
    levels |= {len(space.scale) + n: np.array([0.0, 1.0]) for n in range(len(projects))}
    if "search" in settings and not levels:
        raise settings.error("search", "[search] is for levels and projects, and there are none. Remove it.")
    frame = Frame(settings, keys_of(instruments), space.scale, openings, baseline, (instruments, economy))
    return Menu(frame, instruments, space, projects, levels, groups, scenarios)


def _read_projects(sections: Sequence[ProjectSettings], folder: Path) -> list[Project]:
    names = [one.name for one in sections]
    for n, one in enumerate(sections):
        if one.name in names[:n]:
            raise one.error("name", f"two projects are called '{one.name}'. Rename one.")
        if not one.change:
            raise one.error(None, f"the project '{one.name}' changes nothing. Add a [[project.change]].")
        for key in "needs", "excludes":
            among(one, key, names[:n] + names[n + 1 :])
    return [Project(one, one.name, one.cost, read_changes(one.change, folder)) for one in sections]


def _read_scenarios(robust: RobustSettings, folder: Path, market: LandMarket) -> list[Scenario]:
    """The model as it is counts once, whether or not it is among them."""
    variants, scenarios = variants_of(robust.required("scenarios"), market, folder), []
    if len(variants) > MOST_SCENARIOS:
        cause = f"there are {len(variants):,} scenarios, and the limit is {MOST_SCENARIOS}"
        raise robust.error(
            "scenarios", f"{cause}. Optimise over a handful, then try all of them with `stress`."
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
