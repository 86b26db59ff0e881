"""One change, as a scenario or a sweep states it."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from rbsm_opt.core.formats import as_text
from rbsm_opt.tables import Table, column_key, read_table
from rbsm_opt.tables.names import KEY_COLUMNS
from rbsm_opt.tables.omx import OmxFile
from rbsm_opt.tables.options import ReadingOptions, TableOptions
from rbsm_opt.tables.pairs import ENDS, is_omx
from rbsm_opt.tables.sections import Label
from rbsm_opt.words import listing

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {"add": operator.add, "times": operator.mul}
KEYS = KEY_COLUMNS | {"group"}  # the columns by which rows match
Number = float | Annotated[int, Field(gt=-(10**18), lt=10**18)]  # a whole one stays so in a sweep's table
Numbers = Number | list[Number]


class ChangeSettings(ReadingOptions):
    """`[[change]]`: a table or a setting, and one of the `VERBS`."""

    VERBS: ClassVar[tuple[str, ...]] = ("set", *ARITHMETIC, "remove", "rows", "file")
    table: Label = ""
    setting: Label | None = None
    column: Label = "value"
    where: dict[str, Any] = {}  # noqa: RUF012
    set: Any = None
    add: Numbers | None = None
    times: Numbers | None = None
    remove: bool = False
    rows: Any = None
    file: Label = ""
    both_ways: bool = False  # a change to `travel` holds for the way back too
    matrix: Label | None = None  # of an OMX file
    mapping: Label | None = None

    @property
    def document(self) -> str:
        return self._source


@dataclass(frozen=True, eq=False)
class Change:
    """One verb, applied to a setting or to the rows of a table that `where` selects."""

    source: ChangeSettings
    verb: str
    value: Any  # for "rows", a DataFrame; for those of `travel`, whatever `read_pairs` takes
    setting: str | None
    table: str
    column: str
    where: Mapping[str, list[str]]
    file: Path | None

    @classmethod
    def read(cls, section: ChangeSettings, folder: Path) -> Change:
        """A list of values is left for the caller to spread."""
        _one_of(section, ("table", "setting"))
        verb = _one_of(section, section.VERBS)
        _require_fitting_keys(section, verb)
        file = folder / section.file if verb == "file" else None
        verb, value = ("rows", _rows_in(file, section)) if file else (verb, _value(section, verb))
        where = _where(section, section.where)
        return cls(section, verb, value, section.setting, section.table, section.column, where, file)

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


def read_changes(sections: Iterable[ChangeSettings], folder: Path) -> tuple[Change, ...]:
    """Changes that have one value each."""
    changes = tuple(Change.read(section, folder) for section in sections)
    for change in changes:
        if isinstance(change.value, list) and (change.setting is None or change.verb != "set"):
            raise change.source.error(change.verb, "a change has one value. To try several, use [[vary]].")
    return changes


def _one_of(section: ChangeSettings, keys: tuple[str, ...]) -> str:
    found = [key for key in keys if key in section]
    if len(found) > 1:
        raise section.error(found[1], f"a change has both '{found[0]}' and '{found[1]}'. Write two changes.")
    if not found:
        raise section.error(None, f"a change needs one of {listing([repr(key) for key in keys], most=9)}.")
    return found[0]


def _require_fitting_keys(section: ChangeSettings, verb: str) -> None:
    if "setting" in section:
        partner, allowed = "setting", {"setting", verb} - {"rows", "file"}
    else:
        extras = {"file": ReadingOptions.names(), "rows": ["as_is"], "remove": ["where", "as_is"]}
        partner, allowed = verb, {"table", verb, *extras.get(verb, ["column", "where"])}
    if section.table == "travel":
        allowed |= {"both_ways", "column", *(("matrix", "mapping") if is_omx(section.file) else ())}
    elif "both_ways" in section:
        raise section.error("both_ways", "'both_ways' is only for the table 'travel'. Remove it.")
    for key in ChangeSettings.names():
        if key in section and key not in allowed:
            raise section.error(key, f"'{key}' does not go with '{partner}'. Remove it.")


def _rows_in(file: Path, section: ChangeSettings) -> Any:
    of_travel = section.table == "travel"
    if of_travel and is_omx(file):
        renamed = {section.required("column"): section.matrix} if section.matrix else {}
        omx = {"mapping": section.mapping, "columns": renamed}
        return OmxFile(file, TableOptions.checked(omx, section.document))
    options = section.model_dump(include=set(ReadingOptions.names()), exclude_unset=True)
    table = read_table(file, **options, where=f"beside 'file' in {section.document}")
    if of_travel:
        return table.frame([*KEYS, *ENDS]) if "period" in table else table
    rows = table.frame(KEYS)
    for column in rows.select_dtypes("number"):
        table.lenient_numbers(str(column))  # a code such as -999 is refused here, where it has a line
    return rows


def _value(section: ChangeSettings, verb: str) -> Any:
    value = getattr(section, verb)
    items = value if isinstance(value, list) else [value]
    if verb == "rows":
        if not isinstance(value, pd.DataFrame):
            if not items or not all(isinstance(row, dict) for row in items):
                raise section.error(verb, 'there are no rows. Write them as [{ zone = "north", ... }].')
            value = pd.DataFrame(items, dtype=object)
        return (
            value if section.table == "travel" else Table.of(value, f"{section.document}, rows").frame(KEYS)
        )
    if verb == "remove" and not value:
        raise section.error(verb, "remove is false. Write remove = true, or delete the change.")
    are_words = all(isinstance(item, str) for item in items)
    are_numbers = all(type(item) in (int, float) and abs(item) <= sys.float_info.max for item in items)
    if verb == "set" and "table" in section and not (are_words or are_numbers):
        raise section.error(verb, "set must be a finite number, without quotes, or text in quotes.")
    return value


def _where(section: ChangeSettings, where: Mapping[str, Any]) -> dict[str, list[str]]:
    """`from = { county = "west" }` is short for `from_county = "west"`."""
    found: dict[str, list[str]] = {}
    for key, value in where.items():
        if key in ENDS and isinstance(value, dict):
            found |= {f"{key}_{group}": labels for group, labels in _where(section, value).items()}
        elif value is not None:
            given = value if isinstance(value, list) else [value]
            if not given or not all(isinstance(label, str | int | float) for label in given):
                raise section.error("where", f"{key} must be a label in quotes, or a list of them.")
            found[column_key(key)] = list(dict.fromkeys(as_text(label).strip() for label in given))
    return found
