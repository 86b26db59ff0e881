"""One change, as a scenario or a sweep states it."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field

from rbsm_opt.core import Market
from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError, looked_up, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import Array, Mask, Travel, reader_of
from rbsm_opt.scenarios.common import spelling
from rbsm_opt.tables import Table, column_key, read_table
from rbsm_opt.tables.cells import KEY_COLUMNS, quoted
from rbsm_opt.tables.pairs import ENDS, UNNAMED, OmxFile, Pairs, is_omx, read_pairs
from rbsm_opt.tables.reading import ReadingOptions, TableOptions
from rbsm_opt.tables.sections import Label
from rbsm_opt.tables.table import FRAME_AS_IS, vouched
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


# Columns of labels in zones, types or agents, such as `county`, where they stand for those tables' keys.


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


# Applying changes to a market: what each verb does to a setting or a table.


M = TypeVar("M", bound=Market)

_OF_AGENTS, _OF_SUPPLIERS = ("agent", "zone", "type"), ("supplier", "zone", "type")
VALUE_TABLES: dict[str, Mapping[str, tuple[str, ...]]] = {  # by kind of market, with their keys
    "land": dict.fromkeys(("bids", "subsidies", "stayers"), _OF_AGENTS)
    | dict.fromkeys(("costs", "construction_subsidies"), _OF_SUPPLIERS)
    | {"reserve_rents": ("zone", "type")},
    "assignment": {"values": ("buyer", "good")},
}
SPARSE = ("values", "reserve_rents")  # a cell without a row is not 0 there, so adding to it makes none
OPTIONAL_COLUMNS: dict[str, dict[str, Any]] = {  # by table, with what a blank or absent cell means
    "options": {"stock": 0.0},
    "regulations": {"zone": "", "weight": "", "sense": ""},
    "buyers": {"outside": 0.0, "count": 1.0},
    "goods": {"reserve": 0.0, "units": 1.0},
}


def changed(market: M, changes: Iterable[Change]) -> M:
    """The market after these changes, in their order."""
    parts = edited_parts(market, changes)
    try:
        return market.replace(**parts) if parts else market
    except InputError as error:
        way = FRAME_AS_IS
        raise InputError(str(error).replace(way, "add as_is = true to the change")) from None


def edited_parts(market: Market, changes: Iterable[Change]) -> dict[str, Any]:
    """The tables and settings that the changes touch, None if removed. The market has yet to accept them."""
    changes = list(changes)
    tables, settings = _tables(market, changes), dict(market.settings)
    edited: dict[str, Any] = {}
    doubted = set()
    for change in changes:
        if change.setting is not None:
            path = change.setting.split(".")
            _require_part(market, change, "setting", path[0])
            _edit_setting(settings, change, path)
            edited[path[0]] = settings.get(path[0])
            continue
        _require_part(market, change, "table", change.table)
        if isinstance(market, LandMarket) and change.table == "travel":
            travel = reader_of(market).travel
            edited["travel"] = edited_travel(change, edited.get("travel", travel.pairs), travel, tables)
            continue
        if (table := _edited_table(market.kind, tables, settings, change)) is None:
            del tables[change.table]
        else:
            if _may_hold_a_slip(change, len(table) - len(tables.get(change.table, ()))):
                doubted.add(change.table)
            tables[change.table] = table.reset_index(drop=True)
        edited[change.table] = tables.get(change.table)
    if doubted & {"zones", "types", "options", "suppliers"}:  # they may lack a cost
        doubted.add("costs")
    doubted -= {change.table for change in changes if change.source.as_is}
    for name, table in edited.items():  # new numbers may look like a total or a code by chance
        if isinstance(table, pd.DataFrame) and name not in doubted:
            edited[name] = vouched(table)
    return edited


def _may_hold_a_slip(change: Change, gain: int) -> bool:
    """A new row may be a total or a footnote, and one that is removed may leave an option without a cost."""
    return (change.verb == "rows" and gain > 0) or (change.verb == "remove" and change.table == "costs")


def _tables(market: Market, changes: list[Change]) -> dict[str, pd.DataFrame]:
    """Of a land market, whose tables may have millions of rows, those of labels and those that change."""
    if not isinstance(market, LandMarket):
        return dict(market.tables)
    inputs = reader_of(market).inputs
    needed = {*HOMES.values(), "suppliers", *(change.table for change in changes)}
    return {name: inputs.frame(name) for name in inputs.tables if name in needed}


def _require_part(market: Market, change: Change, kind: str, name: str) -> None:
    """The constructor's keywords are a market's tables, which it types as DataFrames, and settings."""
    known = [
        part.rstrip("_")
        for part, annotation in type(market).__init__.__annotations__.items()
        if part not in ("return", "start") and ("DataFrame" in str(annotation)) == (kind == "table")
    ]
    if name not in known:
        remedy = suggestion(name, known)
        raise change.source.error(kind, f"{market.kind} models have no {kind} {quoted(name)}. {remedy}")


def _edit_setting(section: Any, change: Change, path: list[str]) -> None:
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


def _edited_table(
    kind: str, tables: Mapping[str, pd.DataFrame], settings: Mapping[str, Any], change: Change
) -> pd.DataFrame | None:
    if (table := tables.get(change.table)) is not None:
        table = _with_defaults(table, OPTIONAL_COLUMNS.get(change.table, {}))
    if change.verb == "rows":
        rows = _with_rows(change, table, _own_groups(kind, change, tables, table))
        return (
            _with_defaults(rows, {"stock": 0.0}) if change.table == "options" and table is not None else rows
        )
    if (keys := VALUE_TABLES.get(kind, {}).get(change.table)) and change.verb != "remove":
        labels = {key: list(tables[f"{key}s"][key]) if f"{key}s" in tables else ["all"] for key in keys}
        absent = pd.DataFrame({"value": [0.0] if change.table == "costs" else []})  # which must cover all
        table = absent if table is None else table.rename(columns=column_key)
        groups = groups_for(keys, tables, table.columns)
        columns = [*keys, *groups, "value"]
        blanks = {column: "" for column in columns if column not in table}
        table = without_groups(table.assign(**blanks)[columns], groups)
        if change.table == "reserve_rents" and change.verb != "set" and "reserve_rent" in settings:
            table = _filled(table, labels, settings["reserve_rent"])
        return _with_cells(change, table, labels, groups_for(keys, tables, change.where))
    if table is None:
        raise change.source.error(
            "table", f"the model has no table '{change.table}'. Give its rows with 'rows' or 'file'."
        )
    if change.verb == "remove" and not change.where:
        return None
    keys_here = [key for key in spelling(table) if HOMES.get(key) != change.table]
    chosen = _selected(change, table, groups_for(keys_here, tables, change.where))
    return table[~chosen] if change.verb == "remove" else _with_values(change, table, chosen)


def _own_groups(
    kind: str, change: Change, tables: Mapping[str, pd.DataFrame], table: pd.DataFrame | None
) -> list[str]:
    """The columns of a table, or of its new rows, that stand for keys."""
    keys = {"regulations": ("zone",), "barred": _OF_AGENTS, **VALUE_TABLES.get(kind, {})}.get(
        change.table, ()
    )
    columns = {*spelling(change.value), *(() if table is None else spelling(table))}
    return list(groups_for(keys, tables, columns - {"value", "limit", "weight", "sense"}))


def _filled(table: pd.DataFrame, labels: Mapping[str, list[str]], value: float) -> pd.DataFrame:
    """A value table with a row for every cell, and this value in those that had none."""
    cells = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    given = _spelt_out(table, labels, list(labels)).set_index(list(labels))
    return given.reindex(cells, fill_value=value).reset_index()


def _require_labels(change: Change, key: str | None, wanted: Iterable[str], known: Iterable[str]) -> None:
    known = list(dict.fromkeys(known))
    for label in wanted:
        if label not in known:
            raise change.source.error(
                "where",
                f"no {key or 'column'} {quoted(label)} in '{change.table}'. {suggestion(label, known)}",
            )


def _selected(change: Change, table: pd.DataFrame, groups: Mapping[str, Group]) -> np.ndarray:
    """A row without a label of its own is in the group of its zone, type or agent."""
    chosen, columns = np.ones(len(table), bool), spelling(table)
    _require_labels(change, None, change.where, [*columns, *groups])
    for key, wanted in change.where.items():
        cells = table[columns[key]].map(as_text) if key in columns else pd.Series("", table.index)
        if key in groups and "" not in wanted:
            inherited = table[columns[groups[key].key]].map(groups[key].labels).fillna("")
            cells = cells.where(cells != "", inherited)
        _require_labels(change, key, wanted, cells)
        chosen &= cells.isin(wanted).to_numpy()
    if not chosen.any():
        raise change.source.error("where", f"no row of '{change.table}' matches. Select other rows.")
    return chosen


def _with_defaults(table: pd.DataFrame, defaults: Mapping[str, Any]) -> pd.DataFrame:
    for key, default in defaults.items():
        name = spelling(table).get(key, key)
        table = table.assign(**{name: table[name].fillna(default) if name in table else default})
    return table


def _with_values(change: Change, table: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    if (column := spelling(table).get(column_key(change.column))) is None:
        cause = f"no column {quoted(change.column)} in" if "column" in change.source else "name a 'column' of"
        remedy = suggestion(change.column, [name for name in table.columns if name not in KEYS])
        raise change.source.error("column", f"{cause} '{change.table}'. {remedy}")
    old = pd.to_numeric(table[column][chosen], errors="coerce").to_numpy(float)
    if change.verb != "set" and np.isnan(old).any():
        raise change.source.error(
            change.verb, f"'{column}' in '{change.table}' has blanks or text here. Use 'set'."
        )
    cells = table[column].to_numpy(object, copy=True)
    cells[chosen] = change.applied(old)
    return table.assign(**{column: pd.Series(cells, table.index).infer_objects()})


def _with_cells(
    change: Change, table: pd.DataFrame, labels: Mapping[str, list[str]], groups: Mapping[str, Group]
) -> pd.DataFrame:
    """In a value table a change applies to the sum in each selected cell, whichever rows cover it."""
    keys = list(labels)
    _require_labels(change, None, change.where, [*keys, *groups])
    where: dict[str, list[str]] = {}
    for key, wanted in change.where.items():
        _require_labels(change, key, wanted, groups[key].labels if key in groups else labels[key])
        key, wanted = (groups[key].key, groups[key].members(wanted)) if key in groups else (key, wanted)
        where[key] = [label for label in wanted if label in where.get(key, wanted)]
        if not where[key]:
            raise change.source.error("where", f"no {key} has all of these labels. Leave one out.")
    if column_key(change.column) != "value":
        raise change.source.error("column", f"'{change.table}' has only the column 'value'. Remove this.")
    if isinstance(change.value, str):
        raise change.source.error("set", "set must be a number, without quotes.")
    if change.verb != "add" or change.table in SPARSE:
        split = keys if change.verb == "add" else where
        table = _spelt_out(table, {key: labels[key] for key in split}, keys)
        chosen = np.ones(len(table), bool)
        for key, wanted in where.items():
            chosen &= table[key].isin(wanted).to_numpy()
        if change.verb != "set":
            if not chosen.any():
                raise change.source.error(change.verb, f"'{change.table}' has no values here. Use 'set'.")
            return _with_values(change, table, chosen)
        table = table[~chosen]
    cells = pd.MultiIndex.from_product([where.get(key, [""]) for key in keys], names=keys)
    return _spelt_out(pd.concat([table, cells.to_frame(index=False).assign(value=change.value)]), {}, keys)


def _spelt_out(table: pd.DataFrame, labels: Mapping[str, list[str]], keys: list[str]) -> pd.DataFrame:
    """The same value table, with a row for each of these labels in place of a blank, and no key twice."""
    for key, every in labels.items():
        lists = pd.Series([[label] if label else every for label in table[key]], table.index, object)
        table = table.assign(**{key: lists}).explode(key, ignore_index=True)
    return table.groupby(keys, sort=False, as_index=False).sum()


def _with_rows(change: Change, table: pd.DataFrame | None, groups: list[str]) -> pd.DataFrame:
    """Rows with known keys overwrite the cells that they fill, and the others are added.

    A table whose rows have no keys of their own, such as incomes, is replaced. Steps of cost match in order.
    """
    rows: pd.DataFrame = change.value
    if table is None:
        return rows
    columns = spelling(table)
    rows = rows.rename(columns=lambda name: columns.get(column_key(name), name))
    rows = rows.assign(
        **{name: rows[name].map(as_text) for name in map(str, rows) if column_key(name) in groups}
    )
    keys = [name for name in dict.fromkeys([*table, *rows]) if name in KEYS or column_key(name) in groups]
    if not keys or change.table == "listings":
        if change.file is None and len(rows) < len(table):
            raise change.source.error(
                None,
                f"these rows would replace all {len(table):,} of the table. Give all, or remove it first.",
            )
        return rows
    if change.table == "shares":
        keys = [*keys, "attribute", "label"]
    if "cost" in columns and "category" in rows:  # a rental category has a row for each step of its costs
        keys = [*keys, "step"]
        table, rows = (frame.assign(step=frame.groupby("category").cumcount()) for frame in (table, rows))
        for category, steps in rows["category"].value_counts().items():
            if steps < (table["category"] == category).sum():
                raise change.source.error(
                    None,
                    f"'{category}' has more steps of cost than these. Give all, or remove its rows first.",
                )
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
    merged = new.mask(new.isna() | (new == ""), old.reindex(order)).infer_objects().reset_index()
    return merged.drop(columns="step") if "step" in keys else merged


# Changes to the table `travel`, made on its matrices.


def edited_travel(
    change: Change, pairs: Pairs | None, travel: Travel, tables: Mapping[str, pd.DataFrame]
) -> Pairs | None:
    """`pairs` and `tables` are as earlier changes have left them, and `travel` is the market's own."""
    zones = pd.Index(tables["zones"]["zone"])
    if change.verb == "remove" and not change.where:
        return None
    pairs = Pairs("travel", zones, {}) if pairs is None else pairs.on(zones)
    if change.verb == "rows":
        return _overlaid(change, pairs, travel)
    chosen = _trips(change, zones, tables)
    if change.verb == "remove":
        if not pairs.matrices:
            raise change.source.error("table", "the model has no table 'travel' to remove trips from.")
        return replace(
            pairs, matrices={k: np.where(chosen, np.inf, old) for k, old in pairs.matrices.items()}
        )
    if isinstance(change.value, str):
        raise change.source.error("set", "set must be a number, without quotes.")
    measure, old = _measure(change, pairs, travel, _column(change, pairs, travel))
    if change.verb != "set":  # only `set` connects a pair that was absent
        chosen &= old < np.inf
    if not chosen.any():
        raise change.source.error(change.verb, "'travel' has no trips here. Use 'set'.")
    new = old.copy()
    new[chosen] = change.applied(old[chosen])
    if not (new >= 0).all():
        raise change.source.error(
            change.verb, f"this takes '{measure}' to {new.min():g}. Keep it at 0 or more."
        )
    return replace(pairs, matrices={**pairs.matrices, measure: new}, reviewed=pairs.reviewed | {measure})


def _column(change: Change, pairs: Pairs, travel: Travel) -> str:
    """The measure that the change names, or else the only one."""
    if "column" in change.source:
        return change.column
    if len(known := travel.used or list(pairs.matrices)) != 1:
        raise change.source.error(None, f"name a 'column' of 'travel'. {suggestion('', known)}")
    return known[0]


def _measure(change: Change, pairs: Pairs, travel: Travel, column: str) -> tuple[str, Array]:
    """A measure's own name and its matrix, which may be the straight line."""
    pairs = pairs.including([column])
    if (name := pairs.spelt(column)) is not None:
        return name, pairs.matrices[name]
    with looked_up(change.source, "column"):
        own = Pairs("travel", travel.zones, {column: travel.matrix(column)})
    return column, own.on(pairs.zones).matrices[column]


def _trips(change: Change, zones: pd.Index, tables: Mapping[str, pd.DataFrame]) -> Mask:
    """`from` and `to` name zones, `from_county` a group at that end, and `county` one that has both ends."""
    chosen = {end: np.ones(len(zones), bool) for end in ENDS}
    for key, wanted in change.where.items():
        end, _, column = key.partition("_")
        ends, column = ([end], column or "zone") if end in ENDS else (list(ENDS), key)
        group = groups_for(["zone"], tables, [column]).get(column)
        if group is None and column != "zone":
            known = [f"{end}_{name}" for end in ENDS for name in map(column_key, tables["zones"].columns)]
            remedy = suggestion(key, [*ENDS, *known])
            raise change.source.error("where", f"{quoted(key)} is no end of a trip, and no group. {remedy}")
        labels = zones if group is None else pd.Index(group.labels)
        for label in (label for label in wanted if label not in labels):
            remedy = suggestion(label, labels.unique())
            raise change.source.error("where", f"no {column} {quoted(label)}. {remedy}")
        for end in ends:
            chosen[end] &= labels.isin(wanted)
    trips = np.outer(chosen["from"], chosen["to"])
    if not trips.any():
        raise change.source.error("where", "no zone has all of these labels. Leave one out.")
    return trips | trips.T if change.source.both_ways else trips


def _overlaid(change: Change, pairs: Pairs, travel: Travel) -> Pairs:
    """The trips that the rows or the file give take their new values, and the others stay."""
    given = read_pairs(change.value, pairs.zones, f"{change.source.document}, rows")
    if change.file is None or len(given.lacking) == len(pairs.zones):
        for label in given.strangers:
            raise change.source.error(None, f"no zone {quoted(label)}. {suggestion(label, pairs.zones)}")
    if UNNAMED in given.matrices:
        given = replace(given, matrices={_column(change, pairs, travel): given.matrices[UNNAMED]})
    columns = (
        [change.column] if "column" in change.source else [*given.matrices, *pairs.matrices, *travel.used]
    )
    given, matrices = given.including(columns), dict(pairs.matrices)
    if not (found := [column for column in given.matrices if column_key(column) in map(column_key, columns)]):
        raise change.source.error(
            None, f"there is no measure {quoted(next(iter(columns), ''))} here. Add it."
        )
    if change.file is not None:  # it may have more measures than the model
        found = [column for column in found if pairs.spelt(column) or column in travel.used] or found
    for column in found:
        new, old = given.matrices[column], np.full((len(pairs.zones),) * 2, np.inf)
        if pairs.matrices or column in travel.used:
            column, old = _measure(change, pairs, travel, column)
        if change.source.both_ways:
            new = np.where(new < np.inf, new, new.T)
        matrices[column] = np.where(new < np.inf, new, old)
    return replace(
        pairs, matrices=matrices, lacking=[zone for zone in pairs.lacking if zone in given.lacking]
    )
