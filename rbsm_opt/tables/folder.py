"""Folders of tables: a model with its `model.toml`, or plain data.

A table is a file of its name, a file that a setting names, or a sheet of the folder's one workbook. Every
other file and sheet must be plainly foreign, or listed in `ignore`.
"""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import cache
from os import PathLike
from pathlib import Path, PurePath
from typing import Any

from rbsm_opt.core.writing import recover
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.cells import column_key, is_note, quoted
from rbsm_opt.tables.pairs import OmxFile, is_omx
from rbsm_opt.tables.reading import (
    READ_SUFFIXES,
    STREAMS,
    UNREAD_SUFFIXES,
    FileOptions,
    SharedOptions,
    TableOptions,
    names_a_key,
    read_file,
    sheets_of,
)
from rbsm_opt.tables.schema import TableSchema
from rbsm_opt.tables.sections import read_toml
from rbsm_opt.tables.table import Table

Options = FileOptions | Mapping[str, Any]
Place = tuple[Path | None, str | None]  # a table's file, and its sheet if that is the folder's workbook

# [files] speaks of these for calibration.
OBSERVED = ("location", "rents", "supply", "attributes", "units", "households", "dwellings")
NEAR = 0.75  # the likeness of "subsidy" to "subsidies"
_DATA = {*READ_SUFFIXES, *UNREAD_SUFFIXES}
_MAYBE_DATA = {*_DATA, ".txt", ".dat", ".json", ".jsonl", ".xml", ".pkl", ".h5", ".sqlite", ".db"}


class Files:
    """The tables of a folder, read as a `[files]` section says: for all of them, or per table.

    Parameters
    ----------
    path
        The folder.
    options
        The `[files]` section.

    Attributes
    ----------
    path : Path
        The folder.
    """

    _where = "under [files.{table}] in model.toml"  # for messages: where a table's options are set

    def __init__(self, path: str | PathLike[str], options: Options | None = None) -> None:
        self.path = Path(path)
        self._options = options = FileOptions.checked(options or {}, "model.toml", "files")
        self._ignored = set(map(column_key, options.ignore))
        entries = _entries(self.path)
        self._paths = [p for p in entries if self._ignored.isdisjoint([column_key(p.name), table_name(p)])]
        self._own = {table_name(name): own for name, own in (options.model_extra or {}).items()}
        self._named = {key: self._at(own.file) for key, own in self._own.items() if own.file}
        self._workbook: Path | None = None  # it holds the tables that have no file of their own

    def table(self, name: str) -> Table:
        """As `optional`, but a missing table is an `InputError`.

        Parameters
        ----------
        name
            The table's name, without a suffix.

        Returns
        -------
        Table
        """
        if (table := self.optional(name)) is None:
            sheet = f", or a sheet '{name}' to {self._workbook.name}" if self._workbook else ""
            raise InputError(f"{self.path}: {name}.csv is missing. Add it to the folder{sheet}.")
        return table

    def optional(self, name: str) -> Table | None:
        """The table of this name, if there is one: in a file of any format, or on a sheet of the workbook.

        Parameters
        ----------
        name
            The table's name, without a suffix.

        Returns
        -------
        Table or None
        """
        path, sheet = self._place(key := column_key(name))
        return None if path is None else self._read(path, key, sheet)

    def read(self, file: str | PathLike[str]) -> Table:
        """The table in a file whose path is relative to this folder, such as one that a setting names.

        Parameters
        ----------
        file
            The path, with its suffix.

        Returns
        -------
        Table
        """
        return self._read(self._at(file), table_name(Path(file)))

    def beside(self, path: str | PathLike[str]) -> Files:
        """Another folder, such as observed data, whose tables are read with the same options.

        Parameters
        ----------
        path
            The other folder.

        Returns
        -------
        Files
        """
        ignore = [name for name in self._options.ignore if table_name(name) not in OBSERVED]
        return Files(path, self._options.model_copy(update={"workbook": None, "ignore": ignore}))

    def only(self, *names: str, required: Collection[str] = ()) -> None:
        """Settle where these tables are, and refuse any other file or sheet that may be meant as one.

        Parameters
        ----------
        *names
            The tables that are expected.
        required
            Those of them without which the folder is no model. A workbook that has one is used.
        """
        known = list(map(column_key, names))
        unfiled = {key for key in known if self._file(key) is None}
        self._choose_workbook(unfiled if len(unfiled) == len(known) else unfiled.intersection(required))
        places = {key: self._place(key) for key in known}
        absent = [key for key in known if places[key][0] is None]
        for path, sheet in self._spare(places):
            if cause := self._objection(path, sheet, known, absent):
                place = path.name if sheet is None else f"{path.name}, sheet {sheet}"
                way = f'add "{sheet or path.name}" to ignore = [...] under [files] in model.toml'
                raise InputError(f"{place}: {cause}, or {way}.")
        present = {*known, *OBSERVED, *map(table_name, (*self._paths, *self._named.values()))}
        for key, own in self._own.items():
            if key not in present and (get_close_matches(key, known, cutoff=NEAR) or (own.file and required)):
                raise own.error(None, f"no table {quoted(key)}. {suggestion(key, known)}")

    def _declared(self, tables: Mapping[str, TableSchema], settings: dict[str, Any]) -> dict[str, Any]:
        """A market's tables, with None for an absent one. Settings that name their files are taken out."""
        for name in (name for name in tables if tables[name].named_by_setting and name in settings):
            file = str(TableOptions.checked({"file": settings.pop(name)}, "model.toml", name).file)
            self._named[name] = self._at(file)
            if table_name(file) in self._own:  # its options may stand under the file's name
                self._own.setdefault(name, self._own[table_name(file)])
        self.only(*tables, required=[name for name in tables if tables[name].required])
        found: dict[str, Any] = {}
        for name, declared in tables.items():
            if declared.matrices and (path := self._file(name)) and is_omx(path):
                found[name] = OmxFile(path, self._options_of(name))
            else:
                found[name] = self.table(name) if declared.required else self.optional(name)
        return found

    def _choose_workbook(self, lacking: set[str]) -> None:
        """The one in the setting, or else the one that has a table without which the folder is no model."""
        if self._options.workbook is not None:
            self._workbook = limits.checked_file(self._at(self._options.workbook), limits.FILE_BYTES)
            if not sheets_of(self._workbook):
                raise self._options.error("workbook", "this file is no workbook. Give an .xlsx or a .zip.")
        elif found := [path for path in self._paths if lacking and lacking & sheets_of(path).keys()]:
            if len(found) > 1:
                cause = f"both {found[0].name} and {found[1].name} could hold the tables"
                raise InputError(f'{self.path}: {cause}. Set workbook = "..." under [files] in model.toml.')
            self._workbook = found[0]

    def _spare(self, places: Mapping[str, Place]) -> Iterator[tuple[Path, str | None]]:
        """The files and sheets that may hold data and are not read."""
        taken = {*places.values(), *((path, None) for path in self._named.values())}
        for path in sorted(filter(None, {*self._paths, self._workbook})):
            if path != self._workbook and (path, None) in taken:
                continue
            sheets = sheets_of(path)
            is_dataset = column_key(path.name) in places and any(path.glob("part*"))  # as Spark writes one
            if path == self._workbook or len(sheets) > 1 or sheets.keys() & places:
                shown = [sheet for key, sheet in sheets.items() if key not in self._ignored]
                yield from ((path, sheet) for sheet in shown if (path, sheet) not in taken)
            elif sheets or _MAYBE_DATA.intersection(map(str.lower, path.suffixes)) or is_dataset:
                yield path, None

    def _objection(self, path: Path, sheet: str | None, known: list[str], absent: list[str]) -> str | None:
        """Why a spare file or sheet may be meant as a table, and the remedy."""
        key = column_key(sheet) if sheet else table_name(path)
        if key in known and key not in absent and (sheet or _suffix(path) in _DATA):
            return f"there are two tables '{key}'. Keep one"
        stem = re.sub(r"\..*|_?\(?\d+\)?_?", "", key)  # as in costs.csv.txt, costs (1) and costs_2020
        for meant in get_close_matches(stem, absent, n=1, cutoff=NEAR) or {f"{key}s"}.intersection(known):
            suffix = path.suffix if path.suffix.lower() in READ_SUFFIXES else ".csv"
            remedy = f'Name the sheet so, and set workbook = "{path.name}"' if sheet else "Save it so"
            return f"this is not read. Did you mean '{meant if sheet else meant + suffix}'? {remedy}"
        if self._could_count(path, sheet, absent):
            return f"no table has this name. {suggestion(key, known)} Move it to a subfolder"
        return None

    def _could_count(self, path: Path, sheet: str | None, absent: Collection[str]) -> bool:
        """Among other data, a table counts only by its name, as observed_rents does if `rents` is absent."""
        name = table_name(sheet or path)
        return _suffix(path) in _DATA and name.split("_")[-1] in absent and not is_note(name)

    def _at(self, file: str | PathLike[str]) -> Path:
        return self.path / os.fspath(file).replace("\\", "/")  # it may have been written on Windows

    def _file(self, key: str) -> Path | None:
        """The file that is this table. It may be in a format that is refused when it is read."""
        alike = (path for path in self._paths if table_name(path.name) == key)
        return self._named.get(key) or next((p for p in alike if _suffix(p) in _DATA or sheets_of(p)), None)

    def _place(self, key: str) -> Place:
        path = self._file(key)
        if self._workbook is not None and path in (None, self._workbook):
            sheet = (key in self._own and self._own[key].sheet) or sheets_of(self._workbook).get(key)
            return (self._workbook, sheet) if sheet else (path, None)
        return path, None

    def _options_of(self, key: str) -> TableOptions:
        """A table's own, and those for all tables that it does not set."""
        own = self._own.get(key) or TableOptions()
        shared = self._options.model_fields_set & SharedOptions.model_fields.keys() - own.model_fields_set
        return own.model_copy(update={name: getattr(self._options, name) for name in shared - {"ignore"}})

    def _read(self, path: Path, key: str, sheet: str | None = None) -> Table:
        options = self._options_of(key)
        if options.mapping is not None:
            raise options.error("mapping", f"only an OMX file has mappings, unlike {path.name}. Remove this.")
        sheet = sheet or options.sheet or (sheets_of(path).get(key) if options.file else None)
        return read_file(path, options.model_copy(update={"sheet": sheet}), self._where.format(table=key))


class Folder(Files):
    """A model folder, opened for reading: its settings and its tables.

    Parameters
    ----------
    path
        The folder, or its `model.toml`.

    Attributes
    ----------
    path : Path
        The folder.
    kind : str
        The kind of market, such as "land".
    settings : dict
        Its `model.toml`, without `format`, `kind` and `[files]`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        path = Path(path)
        if path.name == "model.toml" and not os.path.isdir(path):
            path = path.parent
        recover(path.parent)  # a model may lie among results
        found = [file for file in _entries(path) if file.name.lower() == "model.toml" and not file.is_dir()]
        if not found:
            raise InputError(f"{path}: this folder has no model.toml. {_way_to_a_model(path)}")
        self.settings = read_toml(found[0])
        if not isinstance(kind := self.settings.pop("kind", None), str):
            raise InputError("model.toml: 'kind' is missing. Add a line such as kind = \"land\" at the top.")
        self.kind = kind
        super().__init__(path, self.settings.pop("files", {}))

    def _could_count(self, path: Path, sheet: str | None, absent: Collection[str]) -> bool:
        """In a model's folder, a table with a key column may have been meant as part of the model."""
        if _suffix(path) in {*READ_SUFFIXES, ".zip", ".txt"}:
            with suppress(InputError):
                table = read_file(path, TableOptions(sheet=sheet, as_is=True), "")
                is_for_people = is_note(sheet or path.stem) or _suffix(path) == ".txt"
                has_amounts = len(table.columns) > 1 and ("value" in table or "limit" in table)
                return names_a_key(table.columns) and (has_amounts or not is_for_people)
        return False


@cache
def table_name(file: str | PurePath) -> str:
    """'costs' for Costs.csv, for costs.csv.gz and for costs.zip."""
    path = PurePath(file)
    inner = PurePath(path.stem)
    is_packed = path.suffix.lower() in (*STREAMS, ".zip") and inner.suffix.lower() in _MAYBE_DATA
    return column_key(inner.stem if is_packed else path.stem)


def _suffix(path: Path) -> str:
    """That of the table inside, if it is compressed."""
    return (PurePath(path.stem).suffix if path.suffix.lower() in STREAMS else path.suffix).lower()


def _entries(folder: Path) -> list[Path]:
    """The folder's files and subfolders, without hidden ones and the lock files of open workbooks."""
    if not os.path.isdir(folder):
        cause = "this is a file" if os.path.exists(folder) else "no such folder"
        raise InputError(f"{folder}: {cause}. Give the path of the folder that holds the tables.")
    recover(folder)
    with limits.read_as("a folder", str(folder)):
        return [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~$"))]


def _way_to_a_model(folder: Path) -> str:
    if os.path.isfile(folder / "model" / "model.toml"):  # as fit, calibrate and optimize write it
        return f"Did you mean {folder / 'model'}?"
    for path in _entries(folder):
        if path.name.lower().startswith("model.toml."):  # an editor's suffix, which Windows hides
            return f"Rename {quoted(path.name)} if that is the file."
    return "Give the folder that holds it; `rbsm example` lists models to start from."
