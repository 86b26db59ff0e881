"""After a market has read its tables: the columns that it left, and the account that `rbsm check` gives."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from itertools import islice
from keyword import iskeyword
from os import PathLike
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from rbsm_opt.core import Market
from rbsm_opt.core.formats import plain
from rbsm_opt.core.writing import files_read
from rbsm_opt.errors import InputError, looked_up, suggestion
from rbsm_opt.tables.cells import column_key, is_note, quoted
from rbsm_opt.tables.folder import Folder
from rbsm_opt.tables.reading import TableOptions
from rbsm_opt.tables.schema import DeclaredTable, Grouping, Number, Schema, TableSchema, ValueTable
from rbsm_opt.tables.table import Origin, Table, is_blank, vouched
from rbsm_opt.words import amount, counted, listing

_FILLERS = ("n", "no", "num", "number", "of", "total", "tot", "county", "country")  # never a slip for 'count'


def refuse_unused(name: str, tables: Mapping[str, DeclaredTable], schema: Schema) -> None:
    """A column that nothing read must not pass for one that the model lacks, here or in a related table."""
    table = tables[name]
    for header in () if table._origin.mapped else _unused(table):  # an agency's table has many others
        if column_key(header) not in schema.tables[name].columns:
            for meaning in islice(_meanings(header, name, tables, schema), 1):
                cause = f"the column {quoted(header)} is not read, but may be meant as {meaning}"
                table.doubt(None, f"{cause}, or list it in the option 'ignore'.")


def _meanings(header: str, name: str, tables: Mapping[str, DeclaredTable], schema: Schema) -> Iterator[str]:
    table, declared, key = tables[name], schema.tables[name], column_key(header)
    words = re.findall(r"[^\W\d_]+", column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)))
    words = [word for word in words if word not in _FILLERS] or [
        w for w in words if not w.startswith("count")
    ]
    legible, joined = ~np.isnan(table._numerals(key).values), "".join(words)

    def is_among(*names: str) -> bool:
        return joined.rstrip("s") in (name.replace("_", "").rstrip("s") for name in names)

    absent = {column: entry for column, entry in declared.columns.items() if column not in table}
    for column, entry in absent.items():
        is_number, plain = isinstance(entry, Number), column.replace("_", "")
        # A word within the header is enough only where a default would count in silence.
        within = (entry.default is not None or not is_number) and get_close_matches(plain, words, cutoff=0.85)
        is_like = within or is_among(*entry.synonyms) or get_close_matches(plain, [joined], cutoff=0.75)
        if is_like and (legible.any() or not is_number):
            yield f"the column '{column}'. Rename it"
    shared = {name, *(entry.of for entry in declared.keys.values())}
    for other, related in schema.tables.items():
        if other != name and shared & {other, *(entry.of for entry in related.keys.values())}:
            own = related.columns.get(key) if related.others and key not in tables.get(other, ()) else None
            if (own and own.optional and key not in related.keys) or (
                other not in tables and is_among(other, *related.synonyms)
            ):
                yield f"part of the table '{other}'. Move it there"
    twin = re.sub(r"\.+\d+$", "", key)  # as pandas and R rename a second column of one name
    if twin in table._used and not table._cells[key].equals(table._cells[twin]):
        yield f"a second '{twin}'. Keep one"
    if declared.all_numbers_count and legible.all() and not is_note(header):
        yield f"one of {listing(list(map(repr, absent)))}. Rename it"


def _unused(table: DeclaredTable) -> list[str]:
    return [header for header in table.columns if column_key(header) not in table._used]


def account(tables: Mapping[str, DeclaredTable], absent: Iterable[str]) -> str:
    """Each table's source and rows, the total or range of each column that is used, and the other columns."""
    lines = []
    for name, table in tables.items():
        layout = "" if table._across is None else " of a matrix"
        lines.append(f"{name}: {counted(len(table), 'cell' if layout else 'row')}{layout}, from {table.name}")
        if used := [_column(table, header) for header in table.columns if column_key(header) in table._used]:
            lines.append(f"  used: {'; '.join(used)}")
        if ignored := _unused(table) + table._ignored:
            lines.append(f"  ignored: {listing(ignored, most=60)}")
    if others := list(absent):
        lines.append(f"Not given: {listing(others, most=30)}.")
    return "\n".join(lines)


def _column(table: DeclaredTable, header: str) -> str:
    key = column_key(header)
    facts = [f"from {table._origin.mapped[key]}"] if key in table._origin.mapped else []
    values = table._numerals(key).values if key in table._numeric else np.zeros(0)
    if len(values := values[np.isfinite(values)]):
        if getattr(table.schema.columns.get(key), "adds_up", False):
            facts.append(f"total {amount(values.sum())}")
        facts.append(" to ".join(map(amount, np.unique([values.min(), values.max()]))))
    else:
        facts.append(counted(int((table._coded(key)[1] != "").sum()), "label"))
    if blanks := int(is_blank(table._cells[key]).sum()):
        facts.append(f"{blanks:,} blank")
    return f"{header} ({', '.join(facts)})"


_NO_CELLS = pd.Series([], dtype=float)


class Inputs:
    """`tables` holds the tables that were given. `inputs[name]` is any table, without rows if absent.

    `defined` has the labels of tables that these refer to and that belong to another schema.
    """

    def __init__(
        self, schema: Schema, sources: Mapping[str, Any], defined: Mapping[str, pd.Index] | None = None
    ) -> None:
        self.schema = schema
        self.settings: Any = None  # a market's, as its schema's model
        self.tables: dict[str, DeclaredTable] = {}
        self._absent: dict[str, DeclaredTable] = {}
        self._defined = dict(defined or {})
        self.read_apart: dict[str, str] = {}  # what was understood of tables that the market reads itself
        self.groupings: dict[tuple[str, str], Grouping] = {}  # those in use, by table and column
        for name, declared in schema.tables.items():
            if declared.required and sources.get(name) is None:
                raise InputError(f"The table '{name}' is missing. Pass a DataFrame.")
        given = {name: sources[name] for name in schema.tables if sources.get(name) is not None}
        for name in sorted(given, key=lambda name: bool(schema.tables[name].keys)):  # labels before their use
            table, declared = self._table(name, given[name]), schema.tables[name]
            self.tables[name] = DeclaredTable(table, declared, self.labels, self._groups_in(table, declared))
        self.tables = {name: self.tables[name] for name in given}

    def __getitem__(self, name: str) -> DeclaredTable:
        if name not in self.tables and name not in self._absent:
            schema = self.schema.tables[name]
            empty = Table([(column, _NO_CELLS) for column in schema.columns], np.zeros(0, int), Origin(name))
            self._absent[name] = DeclaredTable(empty, schema, self.labels)
        return self.tables[name] if name in self.tables else self._absent[name]

    def labels(self, name: str) -> pd.Index:
        """The labels that a table defines, named as their column."""
        if name not in self._defined:
            columns, column = self.schema.tables[name].columns, str(self.schema.tables[name].own)
            given = self.tables[name][column] if name in self.tables else [columns[column].default]
            self._defined[name] = pd.Index(given, name=column)
        return self._defined[name]

    def grouping(self, column: str, tables: Iterable[str], *, keep: bool = False) -> Grouping:
        """A column of one of these tables, as groups of its labels. `LookupError` says what is wrong.

        A table's own key gives each member a group of its own. With `keep`, the column is noted as labels.
        """
        sources = {name: self.tables[name] for name in tables if name in self.tables}
        found = [name for name, table in sources.items() if column in table]
        if not found:
            known = [other for table in sources.values() for other in table.columns]
            files = " or ".join(table.name for table in sources.values())
            raise LookupError(f"no column {quoted(column)} in {files}. {suggestion(column, known)}")
        if len(found) > 1:
            files = " and ".join(sources[name].name for name in found)
            raise LookupError(f"{quoted(column)} is a column of both {files}. Rename one of them.")
        table, key = sources[found[0]], str(self.labels(found[0]).name)
        spelt = next(header for header in table.columns if column_key(header) == column_key(column))
        is_declared = column_key(column) in table.schema.columns
        group = Grouping.of(table, key, key if column_key(column) == key else spelt, as_written=is_declared)
        return self.groupings.setdefault((found[0], column_key(column)), group) if keep else group

    def frame(self, name: str) -> pd.DataFrame:
        """A copy of a table, with labels as text and numbers as numbers."""
        groups = {str(g.labels.name): g for (table, _), g in self.groupings.items() if table == name}
        frame = self[name].frame([*self[name].schema.labels, *groups])
        return frame.assign(**{column: group.cells for column, group in groups.items()}) if groups else frame

    def review(self) -> None:
        """Once the market has read what it needs, refuse any other column that seems meant to count."""
        for name in self.tables:
            refuse_unused(name, self.tables, self.schema)

    def __str__(self) -> str:
        absent = [name for name in self.schema.tables if name not in {*self.tables, *self.read_apart}]
        apart = [f"{name}: {text}" for name, text in self.read_apart.items()]
        return "\n".join([*apart, account(self.tables, absent)])

    def _groups_in(self, table: Table, schema: TableSchema) -> dict[str, Grouping]:
        """The table's other columns that the tables of its keys have too."""
        homes = [key.of for key in schema.keys.values() if schema.grouped and key.of in self.tables]
        groups = {}
        for header in table.others(*schema.columns) if homes else ():
            if not is_note(header) and any(header in self.tables[home] for home in homes):
                with looked_up(table, None):
                    groups[column_key(header)] = self.grouping(header, homes, keep=True)
        return groups

    def _table(self, name: str, array: Any) -> Table:
        """An array has an axis for each key, in the order of its labels. NaN gives no row."""
        if not (isinstance(array, np.ndarray) and isinstance(self.schema.tables[name], ValueTable)):
            return Table.of(array, name)
        axes = [self.labels(key.of).rename(column) for column, key in self.schema.tables[name].keys.items()]
        if array.shape != (shape := tuple(map(len, axes))):
            keys = " by ".join(str(axis.name) for axis in axes)
            raise InputError(f"{name}: the array's shape is {array.shape}. It must be {shape}: {keys}.")
        cells = pd.Series(array.ravel(), pd.MultiIndex.from_product(axes), name="value")
        return Table.of(cells.dropna(), name)


Kind = TypeVar("Kind", bound=Market)


class DeclaredMarket(Market):
    """A market whose tables and settings are those of `_schema`. A subclass reads them in `_interpret`."""

    _schema: ClassVar[Schema]
    _inputs: Inputs

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a model folder of this kind.

        Parameters
        ----------
        path
            The folder, or its `model.toml`.

        Returns
        -------
        Market
            A market of this class. A folder of another kind is an `InputError`.
        """
        folder = Folder(path)
        if folder.kind != cls.kind:
            raise InputError(
                f"model.toml: the model is of kind {quoted(folder.kind)}, and {cls.__name__} reads only "
                f"'{cls.kind}'. Use rbsm_opt.load, which reads any kind."
            )
        return opened(cls, folder)

    @classmethod
    def from_folder(cls, folder: Folder) -> Self:
        declared = cls._schema.tables
        settings = dict(folder.settings)
        for name in (name for name in declared if declared[name].named_by_setting and name in settings):
            options = TableOptions.checked({"file": settings.pop(name)}, "model.toml", name)
            folder._name_file(name, str(options.file))
        folder._expect(list(declared), [name for name, table in declared.items() if table.required])
        tables = {
            name: (table.matrices and folder._matrices(name))
            or (folder.table(name) if table.required else folder.optional(name))
            for name, table in declared.items()
        }
        market = cls.__new__(cls)
        market._look_in(folder)
        market._start(tables, settings, "model.toml")
        return market

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: self._inputs.frame(name) for name in self._inputs.tables}

    @property
    def settings(self) -> dict[str, Any]:
        return dict(plain(self._settings))

    def replace(self, **changes: Any) -> Self:
        """A new market with some tables or settings replaced.

        Parameters
        ----------
        **changes
            New values, named as in the constructor, such as a land market's `start`. None removes an
            optional one.

        Returns
        -------
        Market
            Of the same kind.

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> city = rb.load("models/prototype")
        >>> city.replace(mu=2).mu, city.mu
        (2.0, 4.0)
        """
        market = type(self).__new__(type(self))
        for name, old in self._inputs.tables.items():  # what was vouched for stays so when it is edited
            if old._origin.is_vouched and isinstance(frame := changes.get(name), pd.DataFrame):
                changes[name] = vouched(frame, "as_is")
        market._construct({**self._parts(), **self.settings, **changes})
        market._home, market._read = self._home, self._read
        return market

    def _shapes(self) -> dict[str, bytes]:
        if self._home is None or "zones" not in self._schema.tables:
            return {}
        from rbsm_opt.tables.shapes import files_in

        return files_in(self._home, self._inputs.labels("zones"))

    def _parts(self) -> dict[str, Any]:
        """What `replace` hands on besides the settings."""
        return dict(self._inputs.tables)

    def _construct(self, arguments: Mapping[str, Any]) -> None:
        """Read tables and settings given by keyword, with `lambda_` for `lambda`."""
        named = {key.rstrip("_") if iskeyword(key.rstrip("_")) else key: arguments[key] for key in arguments}
        known = [*self._schema.tables, *self._schema.settings.names()]
        for name in named:
            if name not in known:
                remedy = suggestion(name, known)
                raise InputError(f"A {self.kind} market has no table or setting '{name}'. {remedy}")
        tables = {name: named.pop(name) for name in list(named) if name in self._schema.tables}
        self._start(tables, named, "settings")

    def _start(self, tables: Mapping[str, Any], settings: Mapping[str, Any], source: str) -> None:
        self._settings = {key: plain(value) for key, value in settings.items() if value is not None}
        self._inputs = Inputs(self._schema, tables)
        self._inputs.settings = self._schema.settings.checked(self._settings, source)
        self._interpret(self._inputs)
        self._inputs.review()
        for table in self._inputs.tables.values():  # a later change may leave one with a gap
            table._origin.is_computed = False

    def _look_in(self, folder: Folder) -> None:
        """Note whatever else of its folder the market may need to interpret its tables."""

    def _interpret(self, inputs: Inputs) -> None:
        raise NotImplementedError


def inputs_of(market: DeclaredMarket) -> Inputs:
    """What a market has read. As text, it is the account that `rbsm check` gives."""
    return market._inputs


def schema_of(market: Any) -> Schema:
    return market._schema


def opened(kind: type[Kind], folder: Folder) -> Kind:
    """The market in a folder, which remembers where that is."""
    with files_read() as read:
        market = kind.from_folder(folder)
    home = folder.path.resolve()
    vars(market).update(folder=home, _home=home, _read=tuple(read))  # markets may be frozen
    return market
