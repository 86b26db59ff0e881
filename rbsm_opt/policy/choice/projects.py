"""Projects: named bundles of changes to a model, each with a cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import data_of
from rbsm_opt.studies.changes.change import Change, ChangeSettings, read_changes
from rbsm_opt.studies.changes.editing import changed
from rbsm_opt.studies.city import comparable, preferences
from rbsm_opt.tables import Settings


@dataclass(frozen=True, eq=False)
class Project:
    source: Settings  # the section that states it, for errors
    name: str
    cost: float
    changes: tuple[Change, ...]
    needs: tuple[str, ...]
    excludes: tuple[str, ...]


def read_projects(settings: Settings, folder: Path, market: LandMarket) -> list[Project]:
    sections, projects = settings.sections("project"), []
    names = [section.text("name") for section in sections]
    for n, (name, section) in enumerate(zip(names, sections, strict=True)):
        section.only("name", "cost", "change", "needs", "excludes")
        if name in names[:n]:
            raise section.error("name", f"two projects are called '{name}'. Rename one.")
        stated = [
            ChangeSettings.checked(one.to_dict(), one.name, "project", str(n + 1), "change", str(i))
            for i, one in enumerate(section.sections("change"), 1)
        ]
        if not (changes := read_changes(stated, folder)):
            raise section.error(None, f"the project '{name}' changes nothing. Add a [[project.change]].")
        others = [other for other in names if other != name]
        needs, excludes = (tuple(section.texts(key, [], choices=others)) for key in ("needs", "excludes"))
        projects.append(Project(section, name, section.number("cost"), changes, needs, excludes))
    return projects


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
