"""Folders of tables: a model with its `model.toml`, or plain data."""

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
from rbsm_opt.tables.pairs import OmxFile
from rbsm_opt.tables.reading import (
    READ_SUFFIXES,
    STREAMS,
    UNREAD_SUFFIXES,
    FileOptions,
    ReadingOptions,
    SharedOptions,
    TableOptions,
    names_a_key,
    read_file,
    sheets_of,
)
from rbsm_opt.tables.sections import read_toml
from rbsm_opt.tables.table import Table

# [files] speaks of these for calibration.
OBSERVED = ("location", "rents", "supply", "attributes", "units", "households", "dwellings")
NEAR = 0.75  # the likeness of "subsidy" to "subsidies"
_DATA = {*READ_SUFFIXES, *UNREAD_SUFFIXES, ".omx"}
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

    def __init__(
        self, path: str | PathLike[str], options: FileOptions | Mapping[str, Any] | None = None
    ) -> None:
        self.path = Path(path)
        recover(self.path)
        self._options = options = FileOptions.checked(options or {}, "model.toml", "files")
        self._ignored = ignored = set(map(column_key, options.ignore))
        entries = _entries(self.path)
        self._paths = [p for p in entries if ignored.isdisjoint([column_key(p.name), table_name(p)])]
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
        table = self.optional(name)
        if table is None:
            near = get_close_matches(f"{name}.csv", [path.name for path in self._paths], n=1, cutoff=0.85)
            remedy = f"Rename {quoted(near[0])} if that is the table." if near else "Add it to the folder."
            if self._workbook is not None:
                remedy = f"Add it to the folder, or a sheet '{name}' to {self._workbook.name}."
            raise InputError(f"{self.path}: {name}.csv is missing. {remedy}")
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
        key = column_key(name)
        path, sheet = self._file(key), self._sheet(key)
        if sheet is not None and path in (None, self._workbook):
            return self._read(self._workbook or self.path, key, sheet)
        return None if path is None else self._read(path, key)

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

    def only(self, *names: str) -> None:
        """Refuse a table whose name is nearly one of these, since ignoring it would change the answer.

        Parameters
        ----------
        *names
            The tables that are expected.
        """
        self._expect(names, ())

    def _expect(self, expected: Collection[str], required: Collection[str]) -> None:
        """Settle where each table is. Any other file or sheet must be plainly foreign, or ignored."""
        known = {column_key(name): name for name in expected}
        files = {key: path for key in known if (path := self._file(key))}
        needed = map(column_key, required) if files else known
        self._choose_workbook([key for key in needed if key not in files])
        absent = [key for key in known if key not in files and self._sheet(key) is None]
        for path, sheet, key in self._spare(known, files):
            place = path.name if sheet is None else f"{path.name}, sheet {sheet}"
            way = f'add "{sheet or path.name}" to ignore = [...] under [files] in model.toml'
            stem = re.sub(r"\..*|_?\(?\d+\)?_?", "", key)  # as in costs.csv.txt, costs (1) and costs_2020
            if key in known and key not in absent and (sheet or _suffix(path) in _DATA):
                cause = f"there are two tables '{known[key]}'. Keep one"
            elif near := get_close_matches(stem, absent, n=1, cutoff=NEAR) or {f"{key}s"} & known.keys():
                [meant] = near
                suffix = path.suffix if path.suffix.lower() in READ_SUFFIXES else ".csv"
                remedy = f'Name the sheet so, and set workbook = "{path.name}"' if sheet else "Save it so"
                cause = f"this is not read. Did you mean '{known[meant]}{'' if sheet else suffix}'? {remedy}"
            elif self._could_count(path, sheet, absent):
                cause = f"no table has this name. {suggestion(key, known.values())} Move it to a subfolder"
            else:
                continue
            raise InputError(f"{place}: {cause}, or {way}.")
        present = {*known, *OBSERVED, *map(table_name, (*self._paths, *self._named.values()))}
        for key, own in self._own.items():
            if key not in present and (get_close_matches(key, known, cutoff=NEAR) or (own.file and required)):
                raise own.error(None, f"no table {quoted(key)}. {suggestion(key, known.values())}")

    def _spare(
        self, known: Collection[str], files: Mapping[str, Path]
    ) -> Iterator[tuple[Path, str | None, str]]:
        """The files and sheets that may hold data and are not read, each with the name that it would have."""
        taken = {self._sheet(key) for key in known if files.get(key, self._workbook) == self._workbook}
        for path in sorted({*self._paths, self._workbook or self.path} - {self.path}):
            if path != self._workbook and path in {*files.values(), *self._named.values()}:
                continue
            sheets = sheets_of(path)
            if len(sheets) == 1 and path != self._workbook and sheets.keys().isdisjoint(known):
                yield path, None, table_name(path)
                continue
            for key, sheet in sheets.items():
                if not (path == self._workbook and sheet in taken) and key not in self._ignored:
                    yield path, sheet, key
            is_dataset = path.is_dir() and column_key(path.name) in known and any(path.glob("part*"))
            if not sheets and (is_dataset or _MAYBE_DATA.intersection(map(str.lower, path.suffixes))):
                yield path, None, table_name(path)

    def _could_count(self, path: Path, sheet: str | None, absent: Collection[str]) -> bool:
        """Among other data, a table counts only by its name, as observed_rents does if `rents` is absent."""
        name = table_name(sheet or path)
        return _suffix(path) in _DATA and name.split("_")[-1] in absent and not is_note(name)

    def _name_file(self, key: str, file: str) -> None:
        """Take a table from this file, with the options that stand under the table's name or the file's."""
        self._named[key] = self._at(file)
        if own := self._own.get(table_name(file)):
            self._own.setdefault(key, own)

    def _at(self, file: str | PathLike[str]) -> Path:
        return self.path / os.fspath(file).replace("\\", "/")  # it may have been written on Windows

    def _file(self, key: str) -> Path | None:
        """The file that is this table. It may be in a format that is refused when it is read."""
        alike = (path for path in self._paths if table_name(path.name) == key)
        found = (p for p in alike if _suffix(p) in _DATA or (p.suffix == ".zip" and sheets_of(p)))
        return self._named.get(key) or next(found, None)

    def _sheet(self, key: str) -> str | None:
        if self._workbook is None:
            return None
        return (key in self._own and self._own[key].sheet) or sheets_of(self._workbook).get(key)

    def _options_of(self, key: str) -> TableOptions:
        own = self._own.get(key) or TableOptions()
        shared = self._options.model_fields_set & SharedOptions.model_fields.keys() - own.model_fields_set
        return own.model_copy(update={name: getattr(self._options, name) for name in shared - {"ignore"}})

    def _read(self, path: Path, key: str, sheet: str | None = None) -> Table:
        options = self._options_of(key)
        if options.mapping is not None:
            raise options.error("mapping", f"only an OMX file has mappings, unlike {path.name}. Remove this.")
        sheet = sheet or options.sheet or (sheets_of(path).get(key) if options.file else None)
        where = f"under [files.{key}] in {self._options._source}"
        return options.applied(
            read_file(path, options.model_copy(update={"sheet": sheet}), where, options.sources)
        )

    def _matrices(self, name: str) -> OmxFile | None:
        """The table of this name, if it is an OMX file."""
        path = self._file(name)
        return OmxFile(path, self._options_of(name)) if path and path.suffix.lower() == ".omx" else None

    def _choose_workbook(self, lacking: Collection[str]) -> None:
        """The one in the setting, or else the one that has a table without which the folder is no model."""
        found = [path for path in self._paths if lacking and sheets_of(path).keys() & set(lacking)]
        if self._options.workbook is not None:
            limits.check_file(path := self._at(self._options.workbook), limits.FILE_BYTES)
            if not (found := [path] if sheets_of(path) else []):
                raise self._options.error("workbook", f"{path.name} is no workbook. Give an .xlsx or .zip.")
        if len(found) > 1:
            cause = f"both {found[0].name} and {found[1].name} could hold the tables"
            raise InputError(f'{self.path}: {cause}. Set workbook = "..." under [files] in model.toml.')
        self._workbook = found[0] if found else None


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
        for folder in path.parent, path:  # a model may lie among results
            recover(folder)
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
                table = read_file(path, ReadingOptions(sheet=sheet, as_is=True), "")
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
    try:
        return [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~$"))]
    except NotADirectoryError:
        raise InputError(f"{folder}: this is a file. Give the folder that holds the tables.") from None
    except FileNotFoundError:
        raise InputError(f"{folder}: no such folder. Check the path.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check the path.") from None


def _way_to_a_model(folder: Path) -> str:
    if os.path.isfile(folder / "model" / "model.toml"):  # as fit, calibrate and optimize write it
        return f"Did you mean {folder / 'model'}?"
    for path in _entries(folder):
        if path.name.lower().startswith("model.toml."):  # an editor's suffix, which Windows hides
            return f"Rename {quoted(path.name)} if that is the file."
    return "Give the folder that holds it; `rbsm example` lists models to start from."
