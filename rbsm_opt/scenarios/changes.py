"""Changes to a market's tables and settings: the language that sweeps, forecasts and projects share.

A change is one verb, applied to a setting or to the part of a table that `where` selects. In an ordinary
table that is some rows. In a value table, whose rows overlap and add up, it is some cells. In `travel`, which
is kept as matrices, it is some trips. A group, such as `county`, is a column of zones, types or agents, and
may stand for that table's key in all three.
"""

import operator
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field

from rbsm_opt.core import Market
from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError, looked_up, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.market import reader_of
from rbsm_opt.land.travel import Travel
from rbsm_opt.scenarios.common import spelling
from rbsm_opt.tables import Table, column_key, read_table
from rbsm_opt.tables.cells import KEY_COLUMNS, quoted
from rbsm_opt.tables.market import inputs_of, schema_of
from rbsm_opt.tables.pairs import ENDS, UNNAMED, OmxFile, Pairs, is_omx, read_pairs
from rbsm_opt.tables.reading import ReadingOptions, TableOptions
from rbsm_opt.tables.schema import Number as Amount
from rbsm_opt.tables.schema import TableSchema, ValueTable
from rbsm_opt.tables.sections import Label
from rbsm_opt.tables.table import FRAME_AS_IS, vouched
from rbsm_opt.words import listing

M = TypeVar("M", bound=Market)
Parts = Mapping[str, Any]  # a market's tables and settings by name, as earlier changes have left them
Number = float | Annotated[int, Field(gt=-(10**18), lt=10**18)]  # a whole one stays so in a sweep's table
Numbers = Number | list[Number]

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {"add": operator.add, "times": operator.mul}
KEYS = KEY_COLUMNS | {"group", "link", "node"}  # the columns by which rows match
HOMES = {"zone": "zones", "type": "types", "agent": "agents"}  # the keys whose tables may have groups
# A cell without a row is not 0 in these, so adding to it makes none.
SPARSE = ("values", "reserve_rents", "demolition_rents", "rent_caps")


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


@dataclass(frozen=True, eq=False)
class Change:
    """A checked change, with its file read."""

    source: ChangeSettings
    verb: str
    value: Any  # for "rows", a DataFrame; for those of `travel`, whatever `read_pairs` takes
    setting: str | None
    table: str
    column: str
    where: Mapping[str, list[str]]
    file: Path | None

    @classmethod
    def read(cls, section: ChangeSettings, folder: Path) -> Self:
        """A list of values is left for the caller to spread."""
        verb = _verb(section)
        file = folder / section.file if verb == "file" else None
        verb, value = ("rows", _rows_in(file, section)) if file else (verb, _value(section, verb))
        where = _where(section, section.where)
        return cls(section, verb, value, section.setting, section.table, section.column, where, file)

    @property
    def target(self) -> str:
        """What is changed, as 'mu' or 'regulations.limit[land, centre]'."""
        labels = ", ".join("|".join(labels) for labels in self.where.values())
        return self.setting or f"{self.table}.{self.column}{f'[{labels}]' if self.where else ''}"

    @np.errstate(over="ignore", invalid="ignore")  # the market refuses what is not finite
    def applied(self, old: Any) -> Any:
        return self.value if self.verb == "set" else ARITHMETIC[self.verb](old, self.value)

    def error(self, key: str | None, message: str) -> InputError:
        return self.source.error(key, message)

    def require(self, key: str | None, noun: str, wanted: Iterable[str], known: Iterable[str]) -> None:
        """Refuse a name or label that is not known, under this key of the change."""
        known = dict.fromkeys(known)
        for name in (name for name in wanted if name not in known):
            raise self.error(key, f"no {noun} {quoted(name)} in '{self.table}'. {suggestion(name, known)}")


def read_changes(sections: Iterable[ChangeSettings], folder: Path) -> tuple[Change, ...]:
    """Changes that have one value each."""
    changes = tuple(Change.read(section, folder) for section in sections)
    for change in changes:
        if isinstance(change.value, list) and (change.setting is None or change.verb != "set"):
            raise change.error(change.verb, "a change has one value. To try several, use [[vary]].")
    return changes


def _verb(section: ChangeSettings) -> str:
    """The change's one verb, once all its other keys are seen to go with that."""
    for keys in ("table", "setting"), section.VERBS:
        found = [key for key in keys if key in section]
        if len(found) > 1:
            raise section.error(found[1], f"a change has both '{found[0]}' and '{found[1]}'. Write two.")
        if not found:
            raise section.error(None, f"a change needs one of {listing([repr(key) for key in keys], 9)}.")
    verb = found[0]
    if "setting" in section:
        partner, allowed = "setting", {"setting", verb} - {"rows", "file"}
    else:
        extras = {"file": ReadingOptions.names(), "rows": ["as_is"], "remove": ["where", "as_is"]}
        partner, allowed = verb, {"table", verb, *extras.get(verb, ["column", "where"])}
    if section.table == "travel":
        allowed |= {"both_ways", "column", *(("matrix", "mapping") if is_omx(section.file) else ())}
    elif "both_ways" in section:
        raise section.error("both_ways", "'both_ways' is only for the table 'travel'. Remove it.")
    for key in (key for key in ChangeSettings.names() if key in section and key not in allowed):
        raise section.error(key, f"'{key}' does not go with '{partner}'. Remove it.")
    return verb


def _rows_in(file: Path, section: ChangeSettings) -> Any:
    if section.table == "travel" and is_omx(file):
        renamed = {section.required("column"): section.matrix} if section.matrix else {}
        omx = {"mapping": section.mapping, "columns": renamed}
        return OmxFile(file, TableOptions.checked(omx, section.document))
    options = section.model_dump(include=set(ReadingOptions.names()), exclude_unset=True)
    table = read_table(file, **options, where=f"beside 'file' in {section.document}")
    if section.table == "travel" and "period" not in table:  # by which a forecast splits the rows
        return table
    rows = table.frame([*KEYS, *ENDS])
    for column in () if section.table == "travel" else rows.select_dtypes("number"):
        table.lenient_numbers(str(column))  # a code such as -999 is refused here, where it has a line
    return rows


def _value(section: ChangeSettings, verb: str) -> Any:
    value = getattr(section, verb)
    items = value if isinstance(value, list) else [value]
    if verb == "rows" and not isinstance(value, pd.DataFrame):
        if not items or not all(isinstance(row, dict) for row in items):
            raise section.error(verb, 'there are no rows. Write them as [{ zone = "north", ... }].')
        value = pd.DataFrame(items, dtype=object)
    if verb == "rows" and section.table != "travel":
        return Table.of(value, f"{section.document}, rows").frame([*KEYS, *ENDS])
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


# Applying changes


def changed(market: M, changes: Iterable[Change]) -> M:
    """The market after these changes, in their order."""
    parts = edited_parts(market, changes)
    try:
        return market.replace(**parts) if parts else market
    except InputError as error:
        raise InputError(str(error).replace(FRAME_AS_IS, "add as_is = true to the change")) from None


def edited_parts(market: Market, changes: Iterable[Change]) -> dict[str, Any]:
    """The tables and settings that the changes touch, None if removed. The market has yet to accept them."""
    changes = list(changes)
    parts, touched, doubted = _parts(market, changes), list[str](), set()
    for change in changes:
        touched.append(name := _part_name(market, change))
        old, tables = parts.get(name), schema_of(market).tables
        if isinstance(change.value, str) and (name == "travel" or isinstance(tables.get(name), ValueTable)):
            raise change.error("set", "set must be a number, without quotes.")
        if change.setting is not None:
            _edit_setting(change, parts, change.setting.split("."))
        elif isinstance(market, LandMarket) and name == "travel":
            parts[name] = _edited_travel(change, parts, reader_of(market).travel)
        else:
            parts[name] = _edited_table(change, parts, tables[name])
            # A new row may be a total or a footnote, and one that goes may leave an option without a cost.
            has_grown = change.verb == "rows" and (old is None or len(parts[name]) > len(old))
            if has_grown or (change.verb, name) == ("remove", "costs"):
                doubted.add(name)
    if doubted & {"zones", "types", "options", "suppliers"}:  # what is new there may lack a cost
        doubted.add("costs")
    doubted -= {change.table for change in changes if change.source.as_is}
    for name in set(touched) - doubted:  # new numbers may look like a total or a code by chance
        if isinstance(parts.get(name), pd.DataFrame):
            parts[name] = vouched(parts[name])
    return {name: parts.get(name) for name in touched}


def _parts(market: Any, changes: list[Change]) -> dict[str, Any]:
    """The settings and tables. A value table may have millions of rows, so only those needed are copied."""
    if market.kind == "rental":  # its tables are not quite those that it was given
        return {**market.settings, **market.tables}
    inputs, needed = inputs_of(market), [*HOMES.values(), "suppliers", "buyers", "goods"]
    needed += [change.table for change in changes]
    tables = {name: inputs.frame(name) for name in inputs.tables if name in needed}
    travel = reader_of(market).travel.pairs if isinstance(market, LandMarket) else None
    return {**market.settings, **tables, "travel": travel}


def _part_name(market: Market, change: Change) -> str:
    schema, name = schema_of(market), (change.setting or change.table).partition(".")[0]
    kind, known = ("setting", schema.settings.names()) if change.setting else ("table", schema.tables)
    if name not in known:
        remedy = suggestion(name, known)
        raise change.error(kind, f"{market.kind} models have no {kind} {quoted(name)}. {remedy}")
    return name


def _edit_setting(change: Change, section: Any, path: list[str]) -> None:
    *steps, last = path
    for step in steps:
        if isinstance(section, list) and step.isdecimal() and 1 <= int(step) <= len(section):
            section = section[int(step) - 1]
        elif isinstance(section, dict):
            section = section.setdefault(step, {})
    if not isinstance(section, dict):
        remedy = "Set it whole or, if there are several, count them from 1, as in 'rent_level.2.mean'."
        raise change.error("setting", f"'{'.'.join(steps)}' is not one section of settings. {remedy}")
    old = section.get(last)
    if change.verb != "set" and old is None:
        remedy = f"Use 'set'. {suggestion(last, section)}" if steps else "Use 'set'."
        raise change.error("setting", f"the model does not state '{change.setting}'. {remedy}")
    if change.verb in ARITHMETIC and not isinstance(old, int | float):
        raise change.error("setting", f"'{change.setting}' is not a number. Use 'set'.")
    if change.verb == "remove":
        del section[last]
    else:
        section[last] = deepcopy(change.applied(old))  # a later change may edit it


# Groups


def _groups(parts: Parts, keys: Collection[str]) -> dict[str, str]:
    """The columns that may stand for one of these keys, each with its key. The first of `HOMES` counts."""
    homes = [key for key in reversed(HOMES) if key in keys and parts.get(HOMES[key]) is not None]
    return {column: key for key in homes for column in spelling(parts[HOMES[key]]) if column not in HOMES}


def _labels(parts: Parts, key: str, column: str) -> pd.Series:
    """A column of the table that defines a key, as text, by the key's labels."""
    home = parts.get(f"{key}s")
    home = pd.DataFrame({key: ["all"]}) if home is None else home.rename(columns=column_key)  # no suppliers
    return home[column].map(as_text).set_axis(home[key])


def _members(change: Change, parts: Parts, key: str, columns: Mapping[str, str]) -> list[str]:
    """The key's labels that `where` selects. `columns` has those of the key's table, by their names there."""
    members = _labels(parts, key, key)
    for name in (name for name in change.where if name in columns):
        labels = _labels(parts, key, columns[name])
        change.require("where", columns[name], change.where[name], labels)
        members = members[labels.isin(change.where[name])]
    if members.empty:
        raise change.error("where", f"no {key} has all of these labels. Leave one out.")
    return list(members)


# Ordinary tables


def _edited_table(change: Change, parts: Parts, schema: TableSchema) -> pd.DataFrame | None:
    if isinstance(schema, ValueTable) and change.verb not in ("rows", "remove"):
        return _with_cells(change, parts, list(schema.keys))
    if parts.get(change.table) is None:
        if change.verb == "rows":
            return change.value.reset_index(drop=True)
        raise change.error("table", f"the model has no table '{change.table}'. Give it by 'rows' or 'file'.")
    table = _with_defaults(change, parts[change.table], schema)
    if change.verb == "rows":
        groups = _groups(parts, schema.keys if schema.grouped else ()).keys() - schema.columns.keys()
        return _with_defaults(change, _with_rows(change, table, groups), schema)
    if change.verb == "remove":
        return table[~_selected(change, parts, table)].reset_index(drop=True) if change.where else None
    return _with_values(change, table, _selected(change, parts, table))


def _with_defaults(change: Change, table: pd.DataFrame, schema: TableSchema) -> pd.DataFrame:
    """With the default in the blank cells of optional columns, and with those that the change names."""
    named = {*change.where, *map(column_key, change.value if change.verb == "rows" else [change.column])}
    for key, entry in schema.columns.items():
        if entry.optional and ((name := spelling(table).get(key, key)) in table or key in named):
            blank = np.nan if isinstance(entry, Amount) else ""
            default = blank if entry.default is None else entry.default
            table = table.assign(**{name: table[name].fillna(default) if name in table else default})
    return table


def _selected(change: Change, parts: Parts, table: pd.DataFrame) -> Mask:
    """A row without a label of its own is in the group of its zone, type or agent."""
    table, chosen = table.rename(columns=column_key), np.ones(len(table), bool)
    groups = _groups(parts, [key for key in table.columns if HOMES.get(key) != change.table])
    change.require("where", "column", change.where, [*table.columns, *groups])
    for column, wanted in change.where.items():
        cells = table[column].map(as_text) if column in table else pd.Series("", table.index)
        if column in groups and "" not in wanted:
            inherited = table[groups[column]].map(_labels(parts, groups[column], column))
            cells = cells.where(cells != "", inherited.fillna(""))
        change.require("where", column, wanted, cells)
        chosen &= cells.isin(wanted).to_numpy()
    if not chosen.any():
        raise change.error("where", f"no row of '{change.table}' matches. Select other rows.")
    return chosen


def _with_values(change: Change, table: pd.DataFrame, chosen: Mask) -> pd.DataFrame:
    if (column := spelling(table).get(column_key(change.column))) is None:
        cause = f"no column {quoted(change.column)} in" if "column" in change.source else "name a 'column' of"
        remedy = suggestion(change.column, [name for name in table.columns if name not in KEYS])
        raise change.error("column", f"{cause} '{change.table}'. {remedy}")
    old = pd.to_numeric(table[column][chosen], errors="coerce").to_numpy(float)
    if change.verb != "set" and np.isnan(old).any():
        raise change.error(change.verb, f"'{column}' in '{change.table}' has blanks or text here. Use 'set'.")
    cells = table[column].to_numpy(object, copy=True)
    cells[chosen] = change.applied(old)
    return table.assign(**{column: pd.Series(cells, table.index).infer_objects()})


def _with_rows(change: Change, table: pd.DataFrame, groups: Collection[str]) -> pd.DataFrame:
    """Rows with known keys overwrite the cells that they fill, and the others are added.

    A table whose rows have no keys of their own, such as incomes, is replaced.
    """
    columns = spelling(table)
    rows = change.value.rename(columns=lambda name: columns.get(column_key(name), name))
    rows = rows.assign(**{name: rows[name].map(as_text) for name in rows if column_key(name) in groups})
    keys = [name for name in dict.fromkeys([*table, *rows]) if name in KEYS or column_key(name) in groups]
    remedy = "Give all, or remove the old rows first."
    if not keys or change.table == "listings":
        if change.file is None and len(rows) < len(table):
            raise change.error(None, f"these rows would replace all {len(table):,} of the table. {remedy}")
        return rows.reset_index(drop=True)
    if change.table == "shares":
        keys += ["attribute", "label"]
    if "cost" in columns and "category" in rows:  # a rental category's steps of cost match in their order
        keys.append("step")
        table, rows = (frame.assign(step=frame.groupby("category").cumcount()) for frame in (table, rows))
        for category, steps in rows["category"].value_counts().items():
            if steps < (table["category"] == category).sum():
                raise change.error(None, f"'{category}' has more steps of cost than these. {remedy}")
    if change.table in (*HOMES.values(), "options", "links"):  # where a blank key does not mean "all"
        for key in sorted(set(keys) - set(rows)):
            raise change.error(None, f"the rows have no column '{key}'. Add it.")
    change.require(None, "column", rows, [*table, *keys])  # a misspelt attribute would change nothing
    old, new = (_with_keys(frame, keys).set_index(keys).astype(object) for frame in (table, rows))
    for key in new.index[new.index.duplicated()]:
        raise change.error(None, f"two of the rows are for {key!r}. Remove one.")
    old = old[~old.index.duplicated()]  # only `barred` may repeat a row
    order = old.index.append(new.index.difference(old.index, sort=False))
    new = new.reindex(index=order, columns=old.columns)
    merged = new.mask(new.isna() | (new == ""), old.reindex(order)).infer_objects().reset_index()
    return merged.drop(columns="step") if "step" in keys else merged


def _with_keys(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """An absent key is blank, which means all."""
    return table.assign(**{key: "" for key in keys if key not in table})


# Value tables


def _with_cells(change: Change, parts: Parts, keys: list[str]) -> pd.DataFrame:
    """In a value table a change applies to the sum in each selected cell, whichever rows cover it."""
    if column_key(change.column) != "value":
        raise change.error("column", f"'{change.table}' has only the column 'value'. Remove this.")
    columns = _groups(parts, keys) | {key: key for key in keys}
    change.require("where", "column", change.where, [*keys, *columns])
    named = dict.fromkeys(columns[name] for name in change.where)
    where = {key: _members(change, parts, key, {n: n for n in columns if columns[n] == key}) for key in named}
    table = _by_keys(change, parts, keys)
    if change.verb != "add" or change.table in SPARSE:  # otherwise a further row does it, as rows add up
        table = _spelt_out(table, parts, keys if change.verb == "add" else where)
        chosen = table.isin(where).to_numpy().sum(axis=1) == len(where)
        if change.verb != "set":
            if not chosen.any():
                raise change.error(change.verb, f"'{change.table}' has no values here. Use 'set'.")
            return _with_values(change, table, chosen)
        table = table[~chosen]
    cells = pd.MultiIndex.from_product([where.get(key, [""]) for key in keys], names=keys)
    return _spelt_out(pd.concat([table, cells.to_frame(index=False).assign(value=change.value)]), parts, ())


def _by_keys(change: Change, parts: Parts, keys: list[str]) -> pd.DataFrame:
    """The value table as it stands, with only its keys and `value`: a row for each member of a group."""
    if (table := parts.get(change.table)) is None:
        table = pd.DataFrame({"value": [0.0] if change.table == "costs" else []})  # costs must cover all
    table = _with_keys(table.rename(columns=column_key), keys)
    for column, key in _groups(parts, keys).items():
        if column in table and column != "value":
            groups, labels = table[column].map(as_text), _labels(parts, key, column)
            rows = _each(table.assign(**{column: groups})[groups != ""], key, labels.index)
            table = pd.concat([table[groups == ""], rows[rows[key].map(labels) == rows[column]]])
    table = table[[*keys, "value"]]
    if change.table == "reserve_rents" and change.verb != "set" and "reserve_rent" in parts:
        cells = pd.MultiIndex.from_product([list(_labels(parts, key, key)) for key in keys], names=keys)
        given = _spelt_out(table, parts, keys).set_index(keys)  # the setting holds where no row does
        return given.reindex(cells, fill_value=parts["reserve_rent"]).reset_index()
    return table


def _spelt_out(table: pd.DataFrame, parts: Parts, keys: Iterable[str]) -> pd.DataFrame:
    """The same value table, with a row for each label of these keys in place of a blank, and no row twice."""
    for key in keys:
        table = _each(table, key, _labels(parts, key, key))
    return table.groupby(list(table.columns[:-1]), sort=False, as_index=False).sum()


def _each(table: pd.DataFrame, key: str, labels: Iterable[str]) -> pd.DataFrame:
    """With a row for each of these labels in place of one whose key is blank."""
    every = list(labels)
    lists = pd.Series([[label] if label else every for label in table[key].tolist()], table.index, object)
    return table.assign(**{key: lists}).explode(key, ignore_index=True)


# Travel


def _edited_travel(change: Change, parts: Parts, travel: Travel) -> Pairs | None:
    """`travel` is the market's own, before any change. A pair that is not connected has inf."""
    if change.verb == "remove" and not change.where:
        return None
    zones = _labels(parts, "zone", "zone").index
    pairs = Pairs("travel", zones, {}) if parts["travel"] is None else parts["travel"].on(zones)
    if change.verb == "rows":
        return _overlaid(change, pairs, travel)
    chosen = _trips(change, parts, zones)
    if change.verb == "remove":
        if not pairs.matrices:
            raise change.error("table", "the model has no table 'travel' to remove trips from.")
        matrices = {name: np.where(chosen, np.inf, old) for name, old in pairs.matrices.items()}
        return replace(pairs, matrices=matrices)
    measure, old = _measure(change, pairs, travel, _column(change, pairs, travel))
    if change.verb != "set":  # only `set` connects a pair
        chosen &= old < np.inf
    if not chosen.any():
        raise change.error(change.verb, "'travel' has no trips here. Use 'set'.")
    new = np.where(chosen, change.applied(old), old)
    if not (new >= 0).all():
        raise change.error(change.verb, f"this takes '{measure}' to {new.min():g}. Keep it at 0 or more.")
    return replace(pairs, matrices={**pairs.matrices, measure: new}, reviewed=pairs.reviewed | {measure})


def _trips(change: Change, parts: Parts, zones: pd.Index) -> Mask:
    """`from` and `to` name zones, `from_county` a group at that end, and `county` one that has both ends."""
    columns = ["zone", *_groups(parts, ["zone"])]
    starts, ends = (
        {end: "zone"} | {name: column for column in columns for name in (f"{end}_{column}", column)}
        for end in ENDS
    )
    change.require("where", "end or group", change.where, [*ENDS, *starts, *ends])
    trips = np.outer(*(zones.isin(_members(change, parts, "zone", names)) for names in (starts, ends)))
    return trips | trips.T if change.source.both_ways else trips


def _column(change: Change, pairs: Pairs, travel: Travel) -> str:
    """The measure that the change names, or else the only one."""
    known = [change.column] if "column" in change.source else travel.used or list(pairs.matrices)
    if len(known) != 1:
        raise change.error(None, f"name a 'column' of 'travel'. {suggestion('', known)}")
    return known[0]


def _measure(change: Change, pairs: Pairs, travel: Travel, column: str) -> tuple[str, Array]:
    """A measure's own name and its matrix, which may be the straight line."""
    pairs = pairs.including([column])
    if (name := pairs.spelt(column)) is not None:
        return name, pairs.matrices[name]
    with looked_up(change.source, "column"):
        own = Pairs("travel", travel.zones, {column: travel.matrix(column)})
    return column, own.on(pairs.zones).matrices[column]


def _overlaid(change: Change, pairs: Pairs, travel: Travel) -> Pairs:
    """The trips that the rows or the file give take their new values, and the others stay."""
    given = read_pairs(change.value, pairs.zones, f"{change.source.document}, rows")
    if change.file is None or len(given.lacking) == len(pairs.zones):  # a file may cover a wider region
        change.require(None, "zone", given.strangers, pairs.zones)
    if UNNAMED in given.matrices:
        given = replace(given, matrices={_column(change, pairs, travel): given.matrices[UNNAMED]})
    every = [*given.matrices, *pairs.matrices, *travel.used]
    wanted = [change.column] if "column" in change.source else every
    given, matrices = given.including(wanted), dict(pairs.matrices)
    found = [column for column in given.matrices if column_key(column) in map(column_key, wanted)]
    if not found:
        raise change.error(None, f"there is no measure {quoted(next(iter(wanted), ''))} here. Add it.")
    if change.file is not None:  # it may have more measures than the model
        found = [column for column in found if pairs.spelt(column) or column in travel.used] or found
    for column in found:
        new, old = given.matrices[column], np.full((len(pairs.zones),) * 2, np.inf)
        if pairs.matrices or column in travel.used:
            column, old = _measure(change, pairs, travel, column)
        if change.source.both_ways:
            new = np.where(new < np.inf, new, new.T)
        matrices[column] = np.where(new < np.inf, new, old)
    lacking = [zone for zone in pairs.lacking if zone in given.lacking]
    return replace(pairs, matrices=matrices, lacking=lacking)
