"""A market whose schema declares its tables and settings: their reading, its copies, and `replace`.

`Inputs` holds the checked tables while the market takes from them what it needs. Any column that is left
must then be plainly foreign, and `rbsm check` gives an account of what was understood.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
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
from rbsm_opt.tables.schema import (
    ArrayTable,
    DeclaredTable,
    Grouping,
    Number,
    Schema,
    TableSchema,
    ValueTable,
    without_rows,
)
from rbsm_opt.tables.shape_files import find_shapes
from rbsm_opt.tables.table import Table, vouched
from rbsm_opt.words import amount, counted, listing

Kind = TypeVar("Kind", bound=Market)

_FILLERS = ("n", "no", "num", "number", "of", "total", "tot", "county", "country")  # never a slip for 'count'


class Inputs:
    """`tables` holds the tables that were given. `inputs[name]` is any table, without rows if absent.

    `defined` has the labels of tables that these refer to and that belong to another schema.
    """

    def __init__(
        self, schema: Schema, sources: Mapping[str, Any], defined: Mapping[str, pd.Index] | None = None
    ) -> None:
        self.schema, self._defined = schema, dict(defined or {})
        self.settings: Any = None  # a market's, as its schema's model
        self.tables: dict[str, DeclaredTable] = {}
        self._absent: dict[str, DeclaredTable] = {}
        self.read_apart: dict[str, str] = {}  # what was understood of tables that the market reads itself
        self.groupings: dict[tuple[str, str], Grouping] = {}  # those in use, by table and column
        given = [name for name in schema.tables if sources.get(name) is not None]
        for name in (name for name in schema.tables if schema.tables[name].required and name not in given):
            raise InputError(f"The table '{name}' is missing. Pass a DataFrame.")
        for name in sorted(given, key=lambda name: bool(schema.tables[name].keys)):  # labels before their use
            self.tables[name] = self._declared(name, sources[name])
        self.tables = {name: self.tables[name] for name in given}

    def __getitem__(self, name: str) -> DeclaredTable:
        if (table := self.tables.get(name, self._absent.get(name))) is None:
            schema = self.schema.tables[name]
            table = self._absent[name] = DeclaredTable(without_rows(name, schema), schema, self.labels, {})
        return table

    def labels(self, name: str) -> pd.Index:
        """The labels that a table defines, named as their column. An absent one has its default alone."""
        if name in self._defined:
            return self._defined[name]
        schema = self.schema.tables[name]
        return self.tables[name][str(schema.own)] if name in self.tables else schema.default_labels

    def holder(self, column: str, tables: Iterable[str]) -> str:
        """The one of these tables that has this column. `LookupError` says what is wrong."""
        sources = {name: self.tables[name] for name in tables if name in self.tables}
        found = [name for name, table in sources.items() if column in table]
        if not found:
            known = [other for table in sources.values() for other in table.columns]
            files = " or ".join(table.name for table in sources.values())
            raise LookupError(f"no column {quoted(column)} in {files}. {suggestion(column, known)}")
        if len(found) > 1:
            files = " and ".join(sources[name].name for name in found)
            raise LookupError(f"{quoted(column)} is a column of both {files}. Rename one of them.")
        return found[0]

    def grouping(self, column: str, tables: Iterable[str], *, keep: bool = False) -> Grouping:
        """A column of one of these tables, as groups of its labels. `LookupError` says what is wrong.

        A table's own key gives each member a group of its own. With `keep`, the column is noted as labels.
        """
        group = self.tables[name := self.holder(column, tables)].grouping(column)
        return self.groupings.setdefault((name, column_key(column)), group) if keep else group

    def frame(self, name: str) -> pd.DataFrame:
        """A copy of a table, with labels as text and numbers as numbers."""
        groups = {str(g.labels.name): g.cells for (table, _), g in self.groupings.items() if table == name}
        frame = self[name].frame([*self[name].schema.labels, *groups])
        return frame.assign(**groups) if groups else frame

    def review(self) -> None:
        """Once the market has read what it needs, refuse any other column that seems meant to count."""
        for name, table in self.tables.items():
            unused = table.others(*table._used, *table.schema.columns)
            for header in () if table._origin.mapped else unused:  # an agency's table has many others
                if meaning := next(self._meanings(name, header), None):
                    cause = f"the column {quoted(header)} is not read, but may be meant as {meaning}"
                    table.doubt(None, f"{cause}, or list it in the option 'ignore'.")

    def __str__(self) -> str:
        """Each table's source and rows, the total or range of each column in use, and the other columns."""
        lines = [f"{name}: {text}" for name, text in self.read_apart.items()]
        for name, table in self.tables.items():
            is_matrix = table._origin.across is not None
            size = f"{counted(len(table), 'cell')} of a matrix" if is_matrix else counted(len(table), "row")
            lines.append(f"{name}: {size}, from {table.name}")
            if used := [_described(table, h) for h in table.columns if column_key(h) in table._used]:
                lines.append(f"  used: {'; '.join(used)}")
            if ignored := [*table.others(*table._used), *table._origin.ignored]:
                lines.append(f"  ignored: {listing(ignored, most=60)}")
        if lacking := [name for name in self.schema.tables if name not in {*self.tables, *self.read_apart}]:
            lines.append(f"Not given: {listing(lacking, most=30)}.")
        return "\n".join(lines)

    def _declared(self, name: str, source: Any) -> DeclaredTable:
        schema = self.schema.tables[name]
        if isinstance(source, np.ndarray) and isinstance(schema, ValueTable):
            return ArrayTable(source, name, schema, self.labels)
        table = Table.of(source, name)
        groups = self._groups_in(table, schema)
        if isinstance(table, DeclaredTable) and table.fits(schema, self.labels, groups):
            return table
        table = Table.of(table.frame(), name) if isinstance(table, ArrayTable) else table
        return DeclaredTable(table, schema, self.labels, groups)

    def _groups_in(self, table: Table, schema: TableSchema) -> dict[str, Grouping]:
        """The table's other columns that the tables of its keys have too."""
        if not schema.grouped or not (others := table.others(*schema.columns)):
            return {}
        homes = [key.of for key in schema.keys.values() if key.of in self.tables]
        shared = [h for h in others if any(h in self.tables[home] for home in homes)]
        with looked_up(table, None):
            return {column_key(h): self.grouping(h, homes, keep=True) for h in shared if not is_note(h)}

    def _meanings(self, name: str, header: str) -> Iterator[str]:
        """What an unused column could pass for, each with its remedy. The likeliest comes first."""
        table, declared, key = self.tables[name], self.schema.tables[name], column_key(header)
        words = re.findall(r"[^\W\d_]+", column_key(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)))
        words = [w for w in words if w not in _FILLERS] or [w for w in words if not w.startswith("count")]
        legible, joined = table._numerals(key).legible, "".join(words)

        def is_among(*names: str) -> bool:
            return joined.rstrip("s") in (name.replace("_", "").rstrip("s") for name in names)

        # A column that this table lacks, as 'Stock (units)' or 'dwellings' for 'stock'.
        lacking = {column: entry for column, entry in declared.columns.items() if column not in table}
        for column, entry in lacking.items():
            is_number, plain = isinstance(entry, Number), column.replace("_", "")
            is_like = is_among(*entry.synonyms) or get_close_matches(plain, [joined], cutoff=0.75)
            # A word within the header is enough only where a default would count in silence.
            within = (entry.default is not None or not is_number) and get_close_matches(plain, words, 1, 0.85)
            if (is_like or within) and (legible.any() or not is_number):
                yield f"the column '{column}'. Rename it"
        # Part of a table that has a key in common with this one, as 'cost' among the types.
        shared = {name, *(entry.of for entry in declared.keys.values())}
        for other, related in self.schema.tables.items():
            if other != name and shared & {other, *(entry.of for entry in related.keys.values())}:
                own = related.columns.get(key) if related.others and key not in related.keys else None
                is_its_column = own and own.optional and key not in self.tables.get(other, ())
                if is_its_column or (other not in self.tables and is_among(other, *related.synonyms)):
                    yield f"part of the table '{other}'. Move it there"
        twin = re.sub(r"\.+\d+$", "", key)  # as pandas and R rename a second column of one name
        if twin in table._used and (table.text(key) != table.text(twin)).any():
            yield f"a second '{twin}'. Keep one"
        if declared.all_numbers_count and legible.all() and not is_note(header):
            yield f"one of {listing(list(map(repr, lacking)))}. Rename it"


def _described(table: DeclaredTable, header: str) -> str:
    """A column's source, its total and range or its labels, and its blanks."""
    key = column_key(header)
    facts = [f"from {table._origin.mapped[key]}"] if key in table._origin.mapped else []
    values = np.zeros(0) if table._used[key] is None else table._used[key]
    if len(values := values[np.isfinite(values)]):
        if getattr(table.schema.columns.get(key), "adds_up", False):
            facts.append(f"total {amount(values.sum())}")
        facts.append(" to ".join(map(amount, np.unique([values.min(), values.max()]))))
    else:
        facts.append(counted(int((table._cells[key].coded[1] != "").sum()), "label"))
    if blanks := table._cells[key].blank.sum():
        facts.append(f"{blanks:,} blank")
    return f"{header} ({', '.join(facts)})"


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
            cause = f"the model is of kind {quoted(folder.kind)}, and {cls.__name__} reads only '{cls.kind}'"
            raise InputError(f"model.toml: {cause}. Use rbsm_opt.load, which reads any kind.")
        return opened(cls, folder)

    @classmethod
    def from_folder(cls, folder: Folder) -> Self:
        market, settings = cls.__new__(cls), dict(folder.settings)
        tables = folder._declared(cls._schema.tables, settings)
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
            if (old._origin.as_is or old._origin.keeps_codes) and isinstance(changes.get(name), pd.DataFrame):
                changes[name] = vouched(changes[name], "as_is")
        market._construct({**self._parts(), **self.settings, **changes})
        market._home, market._read = self._home, self._read
        return market

    def _shapes(self) -> dict[str, bytes]:
        try:
            if self._home and "zones" in self._schema.tables and (file := find_shapes(self._home)):
                from rbsm_opt.tables.shapes import contents, read_shapes

                zones = self._inputs.labels("zones")
                return read_shapes(file, zones).files if file.has_options else contents(file.path)
        except InputError as error:
            warnings.warn(f"{error} The model is saved without shapes.", stacklevel=2)
        return {}

    def _parts(self) -> dict[str, Any]:
        """What `replace` hands on besides the settings."""
        return dict(self._inputs.tables)

    def _construct(self, arguments: Mapping[str, Any]) -> None:
        """Read tables and settings given by keyword, with `lambda_` for `lambda`."""
        named = {key.rstrip("_") if iskeyword(key.rstrip("_")) else key: arguments[key] for key in arguments}
        known = [*self._schema.tables, *self._schema.settings.names()]
        for name in (name for name in named if name not in known):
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
        """Take from the tables and settings what the market needs."""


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
