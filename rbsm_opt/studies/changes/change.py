"""One change, as a scenario or a sweep states it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core.formats import as_text
from rbsm_opt.tables import Settings, Table, column_key, read_table
from rbsm_opt.tables.names import KEY_COLUMNS
from rbsm_opt.tables.omx import OmxFile
from rbsm_opt.tables.options import ReadingOptions, TableOptions
from rbsm_opt.tables.pairs import ENDS, is_omx
from rbsm_opt.words import listing

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {"add": operator.add, "times": operator.mul}
VERBS = ("set", *ARITHMETIC, "remove", "rows", "file")
READING_OPTIONS = tuple(ReadingOptions.model_fields)
KEYS = KEY_COLUMNS | {"group"}  # the columns by which rows match


@dataclass(frozen=True, eq=False)
class Change:
    """One verb, applied to a setting or to the rows of a table that `where` selects."""

    source: Settings  # the section that states it, for errors
    verb: str
    value: Any  # for "rows", a DataFrame; for those of `travel`, whatever `read_pairs` takes
    setting: str | None = None
    table: str = ""
    column: str = "value"
    where: Mapping[str, list[str]] = field(default_factory=dict)
    file: Path | None = None
    both_ways: bool = False  # a change to `travel` holds for the way back too

    @classmethod
    def read(cls, section: Settings, folder: Path, *others: str, verbs: Iterable[str] = VERBS) -> Change:
        """`others` are keys that the caller reads. A list of values is left for the caller to spread."""
        verbs = list(verbs)
        if section.value("table", None) == "travel":
            others += (
                "both_ways",
                "column",
                *(("matrix", "mapping") if is_omx(section.text("file", "")) else ()),
            )
        section.only("table", "column", "where", "setting", *verbs, *READING_OPTIONS, *others)
        _one_of(section, ["table", "setting"])
        verb = _one_of(section, verbs)
        if "setting" in section:
            allowed = ["setting"] if verb in ("rows", "file") else ["setting", verb]
        else:
            extras = {"file": READING_OPTIONS, "rows": (), "remove": ("where",)}
            allowed = ["table", verb, *extras.get(verb, ("column", "where"))]
        for key in section.without(*allowed, *others):
            partner = "setting" if "setting" in section else verb
            raise section.error(key, f"'{key}' does not go with '{partner}'. Remove it.")
        file = folder / section.text("file") if verb == "file" else None
        return cls(
            section,
            "rows" if file else verb,
            _value(section, verb, file),
            section.text("setting", None),
            section.text("table", ""),
            section.text("column", "value"),
            _where(section.section("where")),
            file,
            section.flag("both_ways", False),
        )

    @property
    def target(self) -> str:
        """What is changed, as 'mu' or 'regulations.limit[land, centre]'."""
        if self.setting is not None:
            return self.setting
        labels = ", ".join("|".join(labels) for labels in self.where.values())
        return f"{self.table}.{self.column}{f'[{labels}]' if self.where else ''}"

    @np.errstate(over="ignore", invalid="ignore")  # the market refuses what is not finite
    def applied(self, old: Any) -> Any:
        return self.value if self.verb == "set" else ARITHMETIC[self.verb](old, self.value)


def _one_of(section: Settings, keys: list[str]) -> str:
    found = [key for key in keys if key in section]
    if len(found) > 1:
        raise section.error(found[1], f"a change has both '{found[0]}' and '{found[1]}'. Write two changes.")
    if not found:
        raise section.error(None, f"a change needs one of {listing([repr(key) for key in keys], most=9)}.")
    return found[0]


def _value(section: Settings, verb: str, file: Path | None) -> Any:
    value = section.value(verb)
    if verb == "rows" and isinstance(value, list) and not value:
        raise section.error(verb, "there are no rows. Add some, or delete the change.")
    of_travel = section.value("table", None) == "travel"
    if of_travel and file is not None and is_omx(file):
        renamed = {section.text("column"): section.text("matrix")} if "matrix" in section else {}
        return OmxFile(
            file,
            TableOptions.checked(
                {"mapping": section.text("mapping", None), "columns": renamed}, section.name
            ),
        )
    if file is not None:
        options = {key: section.value(key) for key in READING_OPTIONS if key in section}
        table = read_table(file, **options, where=f"beside 'file' in {section.name}")
        return table if of_travel and "period" not in table else table.frame([*KEYS, *ENDS * of_travel])
    if verb == "rows":
        if not isinstance(value, pd.DataFrame):
            value = pd.DataFrame([row.to_dict() for row in section.sections("rows")], dtype=object)
        return value if of_travel else Table.of(value, f"{section.name}, rows").frame(KEYS)
    if verb == "remove" and not section.flag("remove"):
        raise section.error(verb, "remove is false. Write remove = true, or delete the change.")
    words = all(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))
    if verb != "remove" and not (verb == "set" and (words or "setting" in section)):
        section.numbers(verb)
    return value


def _where(where: Settings) -> dict[str, list[str]]:
    """`from = { county = "west" }` is short for `from_county = "west"`."""
    found: dict[str, list[str]] = {}
    for key in where:
        if key in ENDS and isinstance(where.value(key), dict):
            found |= {f"{key}_{group}": labels for group, labels in _where(where.section(key)).items()}
        else:
            found[column_key(key)] = _labels(where, key)
    return found


def _labels(where: Settings, key: str) -> list[str]:
    value = where.value(key)
    labels = value if isinstance(value, list) else [value]
    if not labels or not all(isinstance(label, str | int | float) for label in labels):
        raise where.error(key, f"{key} must be a label in quotes, or a list of them.")
    return list(dict.fromkeys(as_text(label).strip() for label in labels))
