"""Applying changes to a market."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any, Generic, TypeVar

import pandas as pd

from rbsm_opt.core import Market
from rbsm_opt.errors import suggestion
from rbsm_opt.studies.changes.change import ARITHMETIC, Change
from rbsm_opt.studies.changes.edits import selected, with_cells, with_defaults, with_rows, with_values
from rbsm_opt.tables.names import quoted

M = TypeVar("M", bound=Market)

_OF_AGENTS, _OF_SUPPLIERS = ("agent", "zone", "type"), ("supplier", "zone", "type")
VALUE_TABLES: dict[str, Mapping[str, tuple[str, ...]]] = {  # by kind of market, with their keys
    "land": dict.fromkeys(("bids", "subsidies", "stayers"), _OF_AGENTS)
    | dict.fromkeys(("costs", "construction_subsidies"), _OF_SUPPLIERS),
    "assignment": {"values": ("buyer", "good")},
}
OPTIONAL_COLUMNS: dict[str, dict[str, Any]] = {  # by table, with what a blank or absent cell means
    "options": {"stock": 0.0},
    "regulations": {"zone": "", "weight": "", "sense": ""},
    "buyers": {"outside": 0.0, "count": 1.0},
    "goods": {"reserve": 0.0, "units": 1.0},
}


def changed(market: M, changes: Iterable[Change]) -> M:
    """The market after these changes, in their order."""
    return Draft(market).apply(changes).market()


class Draft(Generic[M]):
    """A market's tables and settings while they are edited. Only `market` validates the outcome."""

    def __init__(self, market: M) -> None:
        self.original = market
        self.tables, self.settings = dict(market.tables), dict(market.settings)
        self.edited: dict[str, Any] = {}

    def market(self) -> M:
        return self.original.replace(**self.edited) if self.edited else self.original

    def apply(self, changes: Iterable[Change]) -> Draft[M]:
        for change in changes:
            if change.setting is not None:
                self._edit_setting(change, change.setting.split("."))
            elif (table := self._edit_table(change)) is None:
                del self.tables[change.table]
                self.edited[change.table] = None
            else:
                self.edited[change.table] = self.tables[change.table] = table.reset_index(drop=True)
        return self

    def _edit_setting(self, change: Change, path: list[str]) -> None:
        self._require_part(change, "setting", path[0])
        section: Any = self.settings
        for step in path[:-1]:
            if isinstance(section, list) and step.isdecimal() and 1 <= int(step) <= len(section):
                section = section[int(step) - 1]
            elif isinstance(section, dict):
                section = section.setdefault(step, {})
        if not isinstance(section, dict):
            raise change.source.error(
                "setting",
                f"'{'.'.join(path[:-1])}' is not one section of settings. Set it whole or, if there are "
                "several, count them from 1, as in 'rent_level.2.mean'.",
            )
        old = section.get(path[-1])
        if change.verb != "set" and old is None:
            remedy = suggestion(path[-1], section)
            raise change.source.error(
                "setting", f"the model does not state '{change.setting}', so only 'set' applies. {remedy}"
            )
        if change.verb in ARITHMETIC and not isinstance(old, int | float):
            raise change.source.error("setting", f"'{change.setting}' is not a number. Use 'set'.")
        if change.verb == "remove":
            del section[path[-1]]
        else:
            section[path[-1]] = deepcopy(change.applied(old))
        self.edited[path[0]] = self.settings.get(path[0])

    def _require_part(self, change: Change, kind: str, name: str) -> None:
        """The constructor's keywords are a market's tables, which it types as DataFrames, and settings."""
        parts = type(self.original).__init__.__annotations__
        known = [
            part.rstrip("_")
            for part, annotation in parts.items()
            if part != "return" and ("DataFrame" in str(annotation)) == (kind == "table")
        ]
        if name not in known:
            raise change.source.error(
                kind, f"{self.original.kind} models have no {kind} {quoted(name)}. {suggestion(name, known)}"
            )

    def _edit_table(self, change: Change) -> pd.DataFrame | None:
        self._require_part(change, "table", change.table)
        if (table := self.tables.get(change.table)) is not None:
            table = with_defaults(table, OPTIONAL_COLUMNS.get(change.table, {}))
        keys = list(VALUE_TABLES.get(self.original.kind, {}).get(change.table, ()))
        if change.verb == "rows":
            return with_rows(change, table)
        if keys and change.verb != "remove":
            table = pd.DataFrame({"value": []}) if table is None else table
            return with_cells(change, table, {key: self._labels(key) for key in keys})
        if table is None:
            raise change.source.error(
                "table", f"the model has no table '{change.table}'. Give its rows with 'rows' or 'file'."
            )
        if change.verb == "remove":
            return table[~selected(change, table)] if change.where else None
        return with_values(change, table, selected(change, table))

    def _labels(self, key: str) -> list[str]:
        table = self.tables.get(f"{key}s")
        return ["all"] if table is None else list(table[key])
