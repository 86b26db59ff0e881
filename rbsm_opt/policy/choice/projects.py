"""Projects: named bundles of changes to a model, each with a cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rbsm_opt.land import LandMarket
from rbsm_opt.land.market import data_of
from rbsm_opt.policy.settings import ProjectSettings
from rbsm_opt.scenarios.changes import Change, changed, read_changes
from rbsm_opt.scenarios.common import among
from rbsm_opt.scenarios.markets import comparable, preferences


@dataclass(frozen=True, eq=False)
class Project:
    source: ProjectSettings
    name: str
    cost: float
    changes: tuple[Change, ...]


def read_projects(sections: Sequence[ProjectSettings], folder: Path) -> list[Project]:
    names = [one.name for one in sections]
    for n, one in enumerate(sections):
        if one.name in names[:n]:
            raise one.error("name", f"two projects are called '{one.name}'. Rename one.")
        if not one.change:
            raise one.error(None, f"the project '{one.name}' changes nothing. Add a [[project.change]].")
        for key in "needs", "excludes":
            among(one, key, names[:n] + names[n + 1 :])
    return [Project(one, one.name, one.cost, read_changes(one.change, folder)) for one in sections]


def with_projects(market: LandMarket, projects: Sequence[Project]) -> LandMarket:
    """The market after these projects, in their order. It must stay comparable with the one before."""
    after = changed(market, [change for project in projects for change in project.changes])
    old, new = data_of(market), data_of(after)
    same = {
        "the clusters or their counts": new.agents.equals(old.agents)
        and np.array_equal(new.counts, old.counts),
        "which zones there are": new.zones.equals(old.zones),
        "which types there are": new.types.equals(old.types),
        "which suppliers there are": new.suppliers.equals(old.suppliers),
        "which regulations there are": new.regulations.index.equals(old.regulations.index),
        "tastes, mu, lambda or entry": comparable(preferences(market, False), preferences(after, False)),
    }
    for what in (what for what, kept in same.items() if not kept):
        raise projects[-1].source.error(
            None,
            f"a project cannot change {what}, or its gains would have no baseline. State that in the model "
            "or in a scenario. To lift a limit, raise it.",
        )
    return after
