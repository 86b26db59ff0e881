"""Changes to a market's tables and settings: the language that scenarios and sweeps share."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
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
    if file is not None:
        options = {key: section.value(key) for key in READING_OPTIONS if key in section}
        if not all(isinstance(option, str) for option in options.values()):
            raise section.error(None, f"{listing(list(options))} must be text, in quotes.")
        return read_table(file, **options, where=f"beside 'file' in {section.name}").frame(KEY_COLUMNS)
    if verb == "rows":
        if not isinstance(value, pd.DataFrame):
            value = pd.DataFrame([row.to_dict() for row in section.sections("rows")], dtype=object)
        return Table.of(value, f"{section.name}, rows").frame(KEY_COLUMNS)
    if verb == "remove" and not section.flag("remove"):
        raise section.error(verb, "remove is false. Write remove = true, or delete the change.")
    if verb not in ("set", "remove"):
        section.numbers(verb)
    return value


def _labels(where: Settings, key: str) -> list[str]:
    value = where.value(key)
    labels = value if isinstance(value, list) else [value]
    if not labels or not all(isinstance(label, str | int | float) for label in labels):
        raise where.error(key, f"{key} must be a label in quotes, or a list of them.")
    return [as_text(label).strip() for label in labels]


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
            section[path[-1]] = Settings({"value": change.applied(old)}, "").value("value")  # a copy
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
        table = self.tables.get(change.table)
        if change.verb == "rows":
            return _with_rows(change, table)
        if change.verb != "remove" and change.table in VALUE_TABLES.get(self.original.kind, ()):
            return self._edit_cells(change, pd.DataFrame({"value": []}) if table is None else table)
        if table is None:
            raise change.source.error(
                "table", f"the model has no table '{change.table}'. Give its rows with 'rows' or 'file'."
            )
        if change.verb == "remove":
            return table[~_selected(change, table)] if change.where else None
        return _with_values(change, table, _selected(change, table))

    def _edit_cells(self, change: Change, table: pd.DataFrame) -> pd.DataFrame:
        """In a value table a change applies to the sum in each selected cell, whichever rows cover it."""
        if column_key(change.column) != "value":
            raise change.source.error("column", f"the table '{change.table}' has only 'value'. Remove this.")
        keys = list(VALUE_TABLES[self.original.kind][change.table])
        labels = {key: self._labels(key) for key in keys}
        for key, wanted in change.where.items():
            _require_labels(change, None, [key], keys)
            _require_labels(change, key, wanted, labels[key])
        table = table.rename(columns=column_key).reindex(columns=[*keys, "value"], fill_value="")
        # A blank cell of `values` is a pair that cannot trade, and adding to it must not open it.
        closed = change.table == "values" and change.verb == "add"
        if change.verb != "add" or closed:
            for key in keys if closed else change.where:
                table[key] = [[label] if label else labels[key] for label in table[key]]
                table = table.explode(key, ignore_index=True)
            table = table.groupby(keys, sort=False, as_index=False).sum()
            chosen = np.all([table[key].isin(wanted) for key, wanted in change.where.items()], axis=0)
            chosen = np.broadcast_to(chosen, len(table))
            if change.verb != "set":
                if not chosen.any():
                    raise change.source.error(
                        change.verb, f"'{change.table}' has no values here to change. Use 'set'."
                    )
                return _with_values(change, table, chosen)
            table = table[~chosen]
        cells = pd.MultiIndex.from_product([change.where.get(key, [""]) for key in keys], names=keys)
        value = Settings.number(_restated(change), change.verb)
        added = cells.unique().to_frame(index=False).assign(value=value)
        return pd.concat([table, added]).groupby(keys, sort=False, as_index=False).sum()

    def _labels(self, key: str) -> list[str]:
        table = self.tables.get(f"{key}s")
        return ["all"] if table is None else list(table[key])


# The value tables of each kind of market, with their keys.
_OF_AGENTS, _OF_SUPPLIERS = ("agent", "zone", "type"), ("supplier", "zone", "type")
VALUE_TABLES: dict[str, Mapping[str, tuple[str, ...]]] = {
    "land": dict.fromkeys(("bids", "subsidies", "stayers"), _OF_AGENTS)
    | dict.fromkeys(("costs", "construction_subsidies"), _OF_SUPPLIERS),
    "assignment": {"values": ("buyer", "good")},
}


def _restated(change: Change) -> Settings:
    """The change's section with the one value that is in force, so that errors about it keep their line."""
    source = change.source
    return Settings({change.verb: change.value}, source.name, source._lines, source._address)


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


def _with_values(change: Change, table: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    columns = {column_key(name): name for name in table}
    if (column := columns.get(column_key(change.column))) is None:
        cause = f"no column {quoted(change.column)} in" if "column" in change.source else "name a 'column' of"
        remedy = suggestion(change.column, [name for name in table if name not in KEY_COLUMNS])
        raise change.source.error("column", f"{cause} '{change.table}'. {remedy}")
    cells = table[column].to_numpy(object, copy=True)
    if change.verb == "set":
        if not isinstance(change.value, str):
            _restated(change).number("set")
        cells[chosen] = change.value
    else:
        old = pd.to_numeric(table[column][chosen], errors="coerce")
        if old.isna().any():
            raise change.source.error(
                change.verb, f"'{column}' in '{change.table}' has blanks or text here. Use 'set'."
            )
        cells[chosen] = change.applied(old.to_numpy(float))
    return table.assign(**{column: pd.Series(cells, table.index).infer_objects()})


def _with_rows(change: Change, table: pd.DataFrame | None) -> pd.DataFrame:
    """Rows with known keys overwrite the cells that they fill. The others are added."""
    rows: pd.DataFrame = change.value
    if table is None:
        return rows
    columns = {column_key(name): name for name in table}
    rows = rows.rename(columns=lambda name: columns.get(column_key(name), name))
    keys = [name for name in dict.fromkeys([*table, *rows]) if name in KEY_COLUMNS]
    if not keys:
        return rows
    old, new = (
        frame.assign(**{key: "" for key in keys if key not in frame}).set_index(keys).astype(object)
        for frame in (table, rows)
    )
    for key in new.index[new.index.duplicated()]:
        raise change.source.error(None, f"two of the rows are for {key!r}. Remove one.")
    merged = new.mask(new == "").combine_first(old)
    order = old.index.append(new.index.difference(old.index, sort=False))
    return merged.loc[order, list(dict.fromkeys([*old, *new]))].infer_objects().reset_index()
