"""Columns of labels in zones, types or agents, such as `county`, where they stand for those tables' keys."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from rbsm_opt.core.formats import as_text
from rbsm_opt.scenarios.common import spelling

HOMES = {"zone": "zones", "type": "types", "agent": "agents"}  # the keys whose tables may have groups


@dataclass(frozen=True, eq=False)
class Group:
    key: str
    labels: pd.Series  # of each member, by its key

    def members(self, wanted: Iterable[str]) -> list[str]:
        return list(self.labels.index[self.labels.isin(list(wanted))])


def groups_for(
    keys: Iterable[str], tables: Mapping[str, pd.DataFrame], columns: Iterable[str]
) -> dict[str, Group]:
    """Those of these columns that group one of these keys. The first of `HOMES` that has one counts."""
    found: dict[str, Group] = {}
    for key in (key for key in HOMES if key in keys and HOMES[key] in tables):
        home, own = tables[HOMES[key]], spelling(tables[HOMES[key]])
        for column in (column for column in columns if column in own and column not in HOMES):
            found.setdefault(column, Group(key, home[own[column]].map(as_text).set_axis(home[own[key]])))
    return found


def without_groups(table: pd.DataFrame, groups: Mapping[str, Group]) -> pd.DataFrame:
    """The same value table, with a row for each member in place of a group's."""
    for column, group in groups.items():
        lists = [
            [m for m in group.members([label]) if member in ("", m)] if label else [member]
            for label, member in zip(table[column].map(as_text), table[group.key], strict=True)
        ]
        table = table.assign(**{group.key: pd.Series(lists, table.index, object)})
        table = table.explode(group.key, ignore_index=True).dropna(subset=group.key).drop(columns=column)
    return table
