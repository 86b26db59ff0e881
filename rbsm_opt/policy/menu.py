"""What a policy file offers to choose from: instruments, their levels and projects; and its scenarios."""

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
from rbsm_opt.land.data import Array
from rbsm_opt.land.result import state_of
from rbsm_opt.policy.instruments import SLIVER, keys_of, read_instruments, split
from rbsm_opt.policy.selection import Openings
from rbsm_opt.policy.settings import PolicySettings, ProjectSettings
from rbsm_opt.policy.space import DecisionSpace
from rbsm_opt.scenarios.changes import Change, changed, read_changes
from rbsm_opt.scenarios.common import among
from rbsm_opt.scenarios.markets import incomparable
from rbsm_opt.scenarios.plan import variants_of

Combination = tuple[int, ...]  # for each discrete decision, the position of its level
MARGIN = 10 * SLIVER  # how far a scaled level may lie outside its bounds, which keep a sliver from the stock
MOST_SCENARIOS = 100
LISTED = 16  # projects, whose allowed combinations can be counted one by one


@dataclass(frozen=True, eq=False)
class Project:
    source: ProjectSettings
    changes: tuple[Change, ...]


class Scenario(NamedTuple):
    number: int  # 0 for the model as it is, unless it is among those that were given
    labels: Mapping[str, Any]
    market: LandMarket


class Menu:
    """Decisions are numbered as in the `space` of the model as it is, with the projects after them.

    `levels` has those of each discrete decision, in the user's units and with the mildest first. `groups` has
    the places among them of each instrument's decisions, and how many of these may be taken.
    """

    def __init__(self, settings: PolicySettings, folder: Path, baseline: LandResult, others: Any) -> None:
        """`others` are the markets of the scenarios, which may open options."""
        self.settings, self.baseline, market = settings, baseline, baseline.market
        self.projects = list(_read_projects(settings.project, folder))
        built = [with_projects(market, [one]) for one in self.projects]
        with suppress(InputError):  # some may rule each other out
            built.append(with_projects(market, self.projects))
        self.openings, economy = Openings([*built, *others]), state_of(baseline).economy
        self.instruments, economy = read_instruments(settings, market, economy, self.openings)
        self.space, self.keys = DecisionSpace.of(economy, self.instruments), keys_of(self.instruments)
        self.scale = np.append(self.space.scale, np.ones(len(self.projects)))
        self.costs = np.array([*self.of_each("cost"), *(one.cost for one in settings.project)])
        self.levels, self.groups = dict[int, Array](), list[tuple[range, int]]()
        self._add_levels()
        self.discrete = np.array(list(self.levels), np.intp)
        if self.projects and any(one.name == "project" for one in self.instruments):
            raise settings.error("project", "an instrument is also called 'project'. Rename it.")
        if "search" in settings and not self.levels:
            raise settings.error("search", "[search] is for levels and projects, and there are none.")

    def _add_levels(self) -> None:
        """A limit cannot go below the stock, so such a level is no choice for it."""
        for one, places in split(self.instruments, np.arange(len(self.keys))):
            if not one.levels:
                continue
            first = len(self.levels)
            self.groups.append((range(first, first + len(places)), one.choose or len(places)))
            for n, lower, upper in zip(places.tolist(), one.lower, one.upper, strict=True):
                kept = [x for x in one.levels if abs(np.clip(x, lower, upper) - x) <= MARGIN * self.scale[n]]
                if not kept:
                    cause = f"every level of '{one.name}' takes a limit below the stock"
                    raise self.settings.error(None, f"{cause}. Add the level 0.")
                self.levels[n] = np.array(sorted(kept, key=abs))
        self.levels |= {n: np.array([0.0, 1.0]) for n in range(len(self.keys), len(self.scale))}

    def of_each(self, attribute: str) -> Array:
        """For each decision, that of its instrument."""
        return np.array([getattr(one, attribute) for one in self.instruments for _ in one.lower], float)

    def values(self, choices: Array) -> Array:
        """The scaled decisions and projects in the user's units, without the rounding of the scale."""
        values = choices[: len(self.scale)] * self.scale
        for one, part in split(self.instruments, values):
            part[:] = part if one.levels else part.clip(one.lower, one.upper)
        for n, levels in self.levels.items():
            values[n] = levels[np.abs(levels - values[n]).argmin()]
        return values

    def funded(self, choices: Array) -> tuple[Project, ...]:
        return tuple(compress(self.projects, choices[len(self.keys) :]))

    @cached_property
    def rules(self) -> Array:
        """[A, b] in A @ taken <= b, where a decision is taken unless it is at its mildest level."""
        places, projects = np.arange(len(self.levels)), self.settings.project
        of = {one.name: 1.0 * (self.discrete == n) for n, one in enumerate(projects, len(self.keys))}
        rows = [np.append(np.isin(places, members), most) for members, most in self.groups]
        rows += [np.append(of[one.name] - of[name], 0) for one in projects for name in one.needs]
        rows += [np.append(of[one.name] + of[name], 1) for one in projects for name in one.excludes]
        return np.reshape(rows, (len(rows), len(places) + 1))

    def allows(self, combination: Combination) -> bool:
        return bool((self.rules @ np.append(np.sign(combination), -1) <= 0).all())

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
        parts = [self._of_instrument(members, most) for members, most in self.groups]
        for portfolio, *levels in product(self._portfolios(), *parts):
            yield sum(levels, ()) + portfolio

    def _of_instrument(self, members: range, most: int) -> Iterator[Combination]:
        others = [range(1, len(self.levels[n])) for n in self.discrete[members]]
        for count in range(most + 1):
            for taken in combinations([n for n, some in enumerate(others) if some], count):
                yield from product(*(some if n in taken else [0] for n, some in enumerate(others)))

    def _portfolios(self) -> list[Combination]:
        rest = (0,) * (len(self.levels) - len(self.projects))
        return [one for one in product((0, 1), repeat=len(self.projects)) if self.allows(rest + one)]


def _read_projects(sections: Sequence[ProjectSettings], folder: Path) -> Iterator[Project]:
    names = [one.name for one in sections]
    for n, one in enumerate(sections):
        if one.name in names[:n]:
            raise one.error("name", f"two projects are called '{one.name}'. Rename one.")
        if not one.change:
            raise one.error(None, f"the project '{one.name}' changes nothing. Add a [[project.change]].")
        for key in "needs", "excludes":
            among(one, key, names[:n] + names[n + 1 :])
        yield Project(one, read_changes(one.change, folder))


def with_projects(market: LandMarket, projects: Sequence[Project]) -> LandMarket:
    """The market after these projects, in their order. It must stay comparable with the one before."""
    if not projects:
        return market
    after = changed(market, [change for project in projects for change in project.changes])
    if what := incomparable(market, after):
        cause = f"a project cannot change {what}, or its gains would have no baseline"
        raise projects[-1].source.error(None, f"{cause}. Put that in a scenario. To lift a limit, raise it.")
    return after


def read_scenarios(settings: PolicySettings, folder: Path, market: LandMarket) -> list[Scenario]:
    """The model as it is comes first, and is alone without [robust]. It counts once if it is among them."""
    robust, scenarios = settings.robust, []
    variants = variants_of(robust.required("scenarios"), market, folder) if "robust" in settings else []
    if len(variants) > MOST_SCENARIOS:
        cause = f"there are {len(variants):,} scenarios, and the limit is {MOST_SCENARIOS}"
        raise robust.error("scenarios", f"{cause}. Optimise over a handful, then try all with `stress`.")
    for n, one in enumerate(variants, 1):
        with prefixed(f"Scenario {n}: "):
            scenarios.append(Scenario(n, one.labels, one.apply(market)))
    own = next((one for one in scenarios if _is_same(one.market, market)), Scenario(0, {}, market))
    return [own, *(one for one in scenarios if one is not own)]


def _is_same(one: LandMarket, other: LandMarket) -> bool:
    a, b = one.tables, other.tables
    alike = (a[name].astype(object).equals(b[name].astype(object)) for name in a)
    return one.settings == other.settings and a.keys() == b.keys() and all(alike)
