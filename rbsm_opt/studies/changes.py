"""Changes to a market's tables and settings: the language that scenarios and sweeps share."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from rbsm_opt.core import Market
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import Settings, Table, column_key, read_table
from rbsm_opt.tables.column import as_text
from rbsm_opt.tables.folder import check_format
from rbsm_opt.tables.names import KEY_COLUMNS, quoted
from rbsm_opt.tables.reading import OPTIONS as READING_OPTIONS
from rbsm_opt.words import listing

Document = str | PathLike[str] | Mapping[str, Any]
M = TypeVar("M", bound=Market)

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {"add": operator.add, "times": operator.mul}
VERBS = ("set", *ARITHMETIC, "remove", "rows", "file")
KEYS = KEY_COLUMNS | {"group"}  # the columns by which rows match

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


def read_document(source: Document, name: str) -> tuple[Settings, Path]:
    """A TOML file or a dictionary, without `format`, and the folder in which its file names start."""
    if isinstance(source, Mapping):
        document, folder = Settings.of(source, name), Path()
    elif isinstance(source, str | PathLike):
        document, folder = Settings.read(source), Path(source).parent
    else:
        raise InputError(f"The {name} is a {type(source).__name__}. Give a TOML file's path or a dictionary.")
    if "format" in document or not isinstance(source, Mapping):
        check_format(document)
    return document.without("format"), folder


@dataclass(frozen=True, eq=False)
class Change:
    """One verb, applied to a setting or to the rows of a table that `where` selects."""

    source: Settings  # the section that states it, for errors
    verb: str
    value: Any  # for "rows", a DataFrame
    setting: str | None = None
    table: str = ""
    column: str = "value"
    where: Mapping[str, list[str]] = field(default_factory=dict)
    file: Path | None = None

    @classmethod
    def read(cls, section: Settings, folder: Path, *others: str, verbs: Iterable[str] = VERBS) -> Change:
        """`others` are keys that the caller reads. A list of values is left for the caller to spread."""
        verbs = list(verbs)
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
        where = section.section("where")
        return cls(
            section,
            "rows" if file else verb,
            _value(section, verb, file),
            section.text("setting", None),
            section.text("table", ""),
            section.text("column", "value"),
            {column_key(key): _labels(where, key) for key in where},
            file,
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
    if file is not None:
        options = {key: section.value(key) for key in READING_OPTIONS if key in section}
        if not all(isinstance(option, str) for option in options.values()):
            raise section.error(None, f"{listing(list(options))} must be text, in quotes.")
        return read_table(file, **options, where=f"beside 'file' in {section.name}").frame(KEYS)
    if verb == "rows":
        if not isinstance(value, pd.DataFrame):
            value = pd.DataFrame([row.to_dict() for row in section.sections("rows")], dtype=object)
        return Table.of(value, f"{section.name}, rows").frame(KEYS)
    if verb == "remove" and not section.flag("remove"):
        raise section.error(verb, "remove is false. Write remove = true, or delete the change.")
    words = all(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))
    if verb != "remove" and not (verb == "set" and (words or "setting" in section)):
        section.numbers(verb)
    return value


def _labels(where: Settings, key: str) -> list[str]:
    value = where.value(key)
    labels = value if isinstance(value, list) else [value]
    if not labels or not all(isinstance(label, str | int | float) for label in labels):
        raise where.error(key, f"{key} must be a label in quotes, or a list of them.")
    return list(dict.fromkeys(as_text(label).strip() for label in labels))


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
            table = _with_defaults(table, OPTIONAL_COLUMNS.get(change.table, {}))
        keys = list(VALUE_TABLES.get(self.original.kind, {}).get(change.table, ()))
        if change.verb == "rows":
            return _with_rows(change, table)
        if keys and change.verb != "remove":
            table = pd.DataFrame({"value": []}) if table is None else table
            return _with_cells(change, table, {key: self._labels(key) for key in keys})
        if table is None:
            raise change.source.error(
                "table", f"the model has no table '{change.table}'. Give its rows with 'rows' or 'file'."
            )
        if change.verb == "remove":
            return table[~_selected(change, table)] if change.where else None
        return _with_values(change, table, _selected(change, table))

    def _labels(self, key: str) -> list[str]:
        table = self.tables.get(f"{key}s")
        return ["all"] if table is None else list(table[key])


def _require_labels(change: Change, key: str | None, wanted: Iterable[str], known: Iterable[str]) -> None:
    known = list(dict.fromkeys(known))
    for label in wanted:
        if label not in known:
            raise change.source.error(
                "where",
                f"no {key or 'column'} {quoted(label)} in '{change.table}'. {suggestion(label, known)}",
            )


def _selected(change: Change, table: pd.DataFrame) -> np.ndarray:
    chosen, columns = np.ones(len(table), bool), {column_key(name): name for name in table}
    _require_labels(change, None, change.where, columns)
    for key, wanted in change.where.items():
        cells = table[columns[key]].map(as_text)
        _require_labels(change, key, wanted, cells)
        chosen &= cells.isin(wanted).to_numpy()
    if not chosen.any():
        raise change.source.error("where", f"no row of '{change.table}' matches. Select other rows.")
    return chosen


def _with_defaults(table: pd.DataFrame, defaults: Mapping[str, Any]) -> pd.DataFrame:
    spelling = {column_key(name): name for name in table}
    for key, default in defaults.items():
        name = spelling.get(key, key)
        table = table.assign(**{name: table[name].fillna(default) if name in table else default})
    return table


def _with_values(change: Change, table: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    columns = {column_key(name): name for name in table}
    if (column := columns.get(column_key(change.column))) is None:
        cause = f"no column {quoted(change.column)} in" if "column" in change.source else "name a 'column' of"
        remedy = suggestion(change.column, [name for name in table if name not in KEYS])
        raise change.source.error("column", f"{cause} '{change.table}'. {remedy}")
    old = pd.to_numeric(table[column][chosen], errors="coerce").to_numpy(float)
    if change.verb != "set" and np.isnan(old).any():
        raise change.source.error(
            change.verb, f"'{column}' in '{change.table}' has blanks or text here. Use 'set'."
        )
    cells = table[column].to_numpy(object, copy=True)
    cells[chosen] = change.applied(old)
    return table.assign(**{column: pd.Series(cells, table.index).infer_objects()})


def _with_cells(change: Change, table: pd.DataFrame, labels: Mapping[str, list[str]]) -> pd.DataFrame:
    """In a value table a change applies to the sum in each selected cell, whichever rows cover it."""
    keys = list(labels)
    _require_labels(change, None, change.where, keys)
    for key, wanted in change.where.items():
        _require_labels(change, key, wanted, labels[key])
    if column_key(change.column) != "value":
        raise change.source.error("column", f"'{change.table}' has only the column 'value'. Remove this.")
    if isinstance(change.value, str):
        raise change.source.error("set", "set must be a number, without quotes.")
    table = table.rename(columns=column_key).reindex(columns=[*keys, "value"], fill_value="")
    if change.verb != "add" or change.table == "values":
        # In `values` a pair without a row cannot trade, and adding to it must not open it.
        split = keys if change.verb == "add" else change.where
        table = _spelt_out(table, {key: labels[key] for key in split}, keys)
        chosen = np.ones(len(table), bool)
        for key, wanted in change.where.items():
            chosen &= table[key].isin(wanted).to_numpy()
        if change.verb != "set":
            if not chosen.any():
                raise change.source.error(change.verb, f"'{change.table}' has no values here. Use 'set'.")
            return _with_values(change, table, chosen)
        table = table[~chosen]
    cells = pd.MultiIndex.from_product([change.where.get(key, [""]) for key in keys], names=keys)
    return _spelt_out(pd.concat([table, cells.to_frame(index=False).assign(value=change.value)]), {}, keys)


def _spelt_out(table: pd.DataFrame, labels: Mapping[str, list[str]], keys: list[str]) -> pd.DataFrame:
    """The same value table, with a row for each of these labels in place of a blank, and no key twice."""
    for key, every in labels.items():
        lists = pd.Series([[label] if label else every for label in table[key]], table.index, object)
        table = table.assign(**{key: lists}).explode(key, ignore_index=True)
    return table.groupby(keys, sort=False, as_index=False).sum()


def _with_rows(change: Change, table: pd.DataFrame | None) -> pd.DataFrame:
    """Rows with known keys overwrite the cells that they fill, and the others are added.

    A table whose rows have no keys of their own, such as incomes, is replaced.
    """
    rows: pd.DataFrame = change.value
    if table is None:
        return rows
    columns = {column_key(name): name for name in table}
    rows = rows.rename(columns=lambda name: columns.get(column_key(name), name))
    keys = [name for name in dict.fromkeys([*table, *rows]) if name in KEYS]
    if not keys or "cost" in columns:  # a rental category has a row for each step of its costs
        return rows
    if change.table in ("agents", "zones", "types", "options"):  # where a blank key does not mean "all"
        for key in sorted(set(keys) - set(rows)):
            raise change.source.error(None, f"the rows have no column '{key}'. Add it.")
    for name in rows.columns.difference([*table, *keys]):  # a misspelt attribute would change nothing
        raise change.source.error(
            None, f"no column {quoted(name)} in '{change.table}'. {suggestion(name, table.columns)}"
        )
    old, new = (
        frame.assign(**{key: "" for key in keys if key not in frame}).set_index(keys).astype(object)
        for frame in (table, rows)
    )
    for key in new.index[new.index.duplicated()]:
        raise change.source.error(None, f"two of the rows are for {key!r}. Remove one.")
    if old.index.has_duplicates:  # only `barred` may repeat a row
        old = old[~old.index.duplicated()]
    order = old.index.append(new.index.difference(old.index, sort=False))
    new = new.reindex(index=order, columns=old.columns)
    return new.mask(new.isna() | (new == ""), old.reindex(order)).infer_objects().reset_index()
