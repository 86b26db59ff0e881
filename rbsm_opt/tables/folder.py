"""Folders of tables: a model with its `model.toml`, or plain data."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from os import PathLike
from pathlib import Path

from rbsm_opt.core import FORMAT
from rbsm_opt.core.formats import as_text
from rbsm_opt.core.input_warnings import collecting, warn_of
from rbsm_opt.core.writing import recover
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import contents, limits
from rbsm_opt.tables.contents import NEAR, entries, file_of, meant_as, sheets_of, table_name
from rbsm_opt.tables.mapping import with_columns, with_missing
from rbsm_opt.tables.names import column_key, is_note, quoted
from rbsm_opt.tables.omx import OmxFile
from rbsm_opt.tables.reading import OPTIONS, Options, option_complaint, read_file
from rbsm_opt.tables.settings import Settings
from rbsm_opt.tables.table import Table
from rbsm_opt.tables.totals import refuse_total_row
from rbsm_opt.words import listing, names

OBSERVED = ("location", "rents", "supply", "attributes", "units")  # [files] speaks of these for calibration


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

    def __init__(self, path: str | PathLike[str], options: Settings | None = None) -> None:
        self.path = Path(path)
        recover(self.path)
        self._paths = entries(self.path)
        self._section = options = Settings({}, "model.toml") if options is None else options
        own = [key for key in options if isinstance(options.value(key), dict)]
        self._own = {
            table_name(key): _checked(options.section(key), "file", "columns", "mapping") for key in own
        }
        self._shared = _checked(options.without(*own), "workbook")
        self._named = {key: self.path / own.text("file") for key, own in self._own.items() if "file" in own}
        self._names: Collection[str] = ()  # of the tables that are expected
        self._workbook: Path | None = None  # it holds those that have no file of their own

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
        if path := self._file(key):
            return self._read(path, key)
        if self._workbook is not None and (sheet := self._sheet(key, self._workbook)):
            return self._read(self._workbook, key, sheet)
        return None

    def _matrices(self, name: str) -> OmxFile | None:
        """The table of this name, if it is an OMX file."""
        path, own = self._file(name), self._own.get(name) or Settings({}, "")
        if path is None or path.suffix.lower() != ".omx":
            return None
        columns = own.section("columns")
        return OmxFile(path, own.text("mapping", None), {new: columns.text(new) for new in columns})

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
        return self._read(self.path / file, table_name(Path(file)))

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
        return Files(path, self._section.without("workbook"))

    def only(self, *names: str) -> None:
        """Refuse a table whose name is nearly one of these, since ignoring it would change the answer.

        Parameters
        ----------
        *names
            The tables that are expected.
        """
        self._expect(names, ())

    def _expect(self, expected: Collection[str], required: Collection[str]) -> list[Path]:
        """Settle where each table is, and speak of whatever seems to be one. Returns the other data files."""
        self._names = known = {column_key(name): name for name in expected}
        files = {key: path for key in known if (path := self._file(key))}
        lacking = [key for key in (map(column_key, required) if files else known) if key not in files]
        self._workbook = book = self._choose_workbook(lacking)
        absent = [key for key in known if key not in files and not (book and self._sheet(key, book))]
        rest = [path for path in self._paths if path not in {*files.values(), *self._named.values(), book}]
        self._refuse_near_names(rest, absent, known)
        spoken_of = set()
        for path, message in self._passed_over(rest, absent, files):
            warn_of(f"{path.name}: {message}")
            spoken_of.add(path)
        return [path for path in rest if path not in spoken_of and contents.is_data(path)]

    def _name_file(self, key: str, file: str) -> None:
        """Take a table from this file, with the options that stand under the table's name or the file's."""
        self._named[key] = self.path / file
        if own := self._own.get(table_name(file)):
            self._own.setdefault(key, own)

    def _file(self, key: str) -> Path | None:
        return self._named.get(key) or file_of(key, self._paths)

    def _sheet(self, key: str, book: Path) -> str | None:
        own = self._own.get(key)
        return str(own.value("sheet")) if own and "sheet" in own else sheets_of(book).get(key)

    def _read(self, path: Path, key: str, sheet: str | None = None) -> Table:
        own = self._own.get(key) or Settings({}, "")
        if "mapping" in own:
            raise own.error("mapping", f"only an OMX file has mappings, unlike {path.name}. Remove this.")
        given = {o: as_text(s.value(o)) for s in (self._shared, own) for o in OPTIONS if o in s}
        if sheet is None and "file" in own and "sheet" not in given:
            sheet = sheets_of(path).get(key)
        given |= {} if sheet is None else {"sheet": sheet}
        table = read_file(
            path, Options(f"under [files] in {self._section.name}", **given, other_tables=self._names)
        )
        if "missing" in own or "missing" in self._shared:
            table = with_missing(table, _markers(own if "missing" in own else self._shared))
        refuse_total_row(table)
        return with_columns(table, own.section("columns")) if "columns" in own else table

    def _choose_workbook(self, lacking: Collection[str]) -> Path | None:
        """The one in the setting, or else the one that has a table without which the folder is no model."""
        if "workbook" in self._shared:
            limits.check_file(path := self.path / self._shared.text("workbook"), limits.FILE_BYTES)
            if not sheets_of(path):
                raise self._shared.error(
                    "workbook", f"{path.name} is no workbook. Give an .xlsx or .zip file."
                )
            return path
        found = [path for path in self._paths if lacking and sheets_of(path).keys() & set(lacking)]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: both {found[0].name} and {found[1].name} could hold the tables. "
                f'Set workbook = "..." under [files] in {self._section.name}.'
            )
        return found[0] if found else None

    def _refuse_near_names(self, rest: list[Path], absent: list[str], known: dict[str, str]) -> None:
        for path in rest:
            key, plain = column_key(path.stem), contents.is_plain(path)
            is_text = path.suffix.lower() == ".txt" and path.is_file()
            if (plain or is_text) and (key in absent or key not in known):
                meant = meant_as(key, absent) or (f"{key}s" if plain and f"{key}s" in known else None)
                if meant:
                    raise InputError(
                        f"{path.name}: no table has this name. Did you mean "
                        f"'{known[meant]}{path.suffix.lower() if plain else '.csv'}'? "
                        "Rename the file, or move it out of the folder."
                    )
        for key, title in self._spare_sheets().items():
            if (meant := meant_as(key, absent)) and self._workbook:
                raise InputError(
                    f"{self._workbook.name}: no table has the name of the sheet {quoted(title)}. "
                    f"Did you mean '{known[meant]}'? Rename the sheet."
                )
        present = {table_name(path) for path in (*self._paths, *self._named.values())}
        for key in self._section:
            own = self._own.get(name := table_name(key))
            if own is not None and name not in {*known, *present, *OBSERVED}:
                unheard = isinstance(self, Folder) and "file" in own
                if unheard or get_close_matches(name, known, cutoff=NEAR):
                    raise self._section.error(
                        key, f"no table {quoted(key)}. {suggestion(key, known.values())}"
                    )

    def _spare_sheets(self) -> dict[str, str]:
        """The sheets of the workbook that are no table's."""
        if (book := self._workbook) is None:
            return {}
        taken = {column_key(self._sheet(key, book)) for key in self._names} | {*self._names, table_name(book)}
        return {key: title for key, title in sheets_of(book).items() if key not in taken}

    def _passed_over(
        self, rest: list[Path], absent: list[str], files: dict[str, Path]
    ) -> Iterator[tuple[Path, str]]:
        for path, name in contents.passed_over(rest, absent):
            yield (
                path,
                f"this is not read, so there is no table '{name}'. If it is that, save it as {name}.csv.",
            )
        for path in rest:
            if (key := table_name(path)) in files and contents.is_data(path):
                yield path, f"this is not read, as the table '{key}' is {files[key].name}. Keep one of them."
        for path in dict.fromkeys([*rest, *files.values()]):
            sheets = {k: title for k, title in sheets_of(path).items() if k not in self._names or k in absent}
            lost = [
                title for key, title in sheets.items() if meant_as(key, absent) and key != table_name(path)
            ]
            if lost and path != self._workbook:
                yield (
                    path,
                    f"{names(lost)} in it {'are' if lost[1:] else 'is'} not read, and the model has no such "
                    f'table. To use its tables, set workbook = "{path.name}" under [files] in model.toml.',
                )
        if book := self._workbook:
            for key in (key for key in sheets_of(book) if files.get(key, book) != book):
                yield (
                    book,
                    f"the sheet '{key}' is not read, as that table is {files[key].name}. Keep one of them.",
                )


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
    document : Settings
        All of its `model.toml`.
    settings : Settings
        The same without `format`, `kind` and `[files]`.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        path = Path(path)
        if path.name == "model.toml" and not os.path.isdir(path):
            path = path.parent
        for folder in path.parent, path:  # a model may lie among results
            recover(folder)
        found = [file for file in entries(path) if file.name.lower() == "model.toml" and not file.is_dir()]
        if not found:
            raise InputError(f"{path}: this folder has no model.toml. {_way_to_a_model(path)}")
        with collecting() as self._warnings:
            self.document = Settings.read(found[0])
        check_format(self.document)
        if "kind" not in self.document:
            raise self.document.error(
                None, "'kind' is missing. Add a line such as kind = \"land\" at the top."
            )
        self.kind: str = self.document.text("kind")
        self.settings = self.document.without("format", "kind", "files")
        super().__init__(path, self.document.section("files").without("shapes"))

    def _expect(self, expected: Collection[str], required: Collection[str]) -> list[Path]:
        """Also warn of any other table, which may have been meant as part of the model."""
        others = [path for path in super()._expect(expected, required) if table_name(path) not in self._names]
        unused = [path.name for path in others if path.suffix.lower() != ".zip"]
        for key, title in self._spare_sheets().items():
            if (
                self._workbook
                and not is_note(title)
                and key not in ("readme", "read_me", "about", "info", "contents")
            ):
                unused.append(f"{quoted(title)} in {self._workbook.name}")
        if unused:
            warn_of(
                f"Not read: {listing(unused)}. The tables of this model are "
                f"{listing(list(expected), most=20)}. Keep other data in a subfolder."
            )
        return others


def check_format(document: Settings) -> None:
    if "format" not in document:
        raise document.error(None, f"'format' is missing. Add the line format = {FORMAT} at the top.")
    if (version := document.integer("format", minimum=1)) > FORMAT:
        raise document.error(
            "format",
            f"format {version} is newer than format {FORMAT}, which this version reads. Upgrade rbsm-opt.",
        )


def _way_to_a_model(folder: Path) -> str:
    if os.path.isfile(folder / "model" / "model.toml"):  # as fit, calibrate and optimize write it
        return f"Did you mean {folder / 'model'}?"
    for path in entries(folder):
        if path.name.lower().startswith("model.toml."):  # an editor's suffix, which Windows hides
            return f"Rename {quoted(path.name)} if that is the file."
    return "Give the folder that holds it; `rbsm example` lists models to start from."


def _checked(section: Settings, *others: str) -> Settings:
    section.only(*OPTIONS, "missing", *others)
    for key in (key for key in OPTIONS if key in section):
        value = section.value(key)  # a tab must not be trimmed
        if complaint := option_complaint(key, value if isinstance(value, str) else section.text(key)):
            raise section.error(key, complaint)
    return section


def _markers(section: Settings) -> list[str]:
    given = section.value("missing")
    return [as_text(marker).strip() for marker in (given if isinstance(given, list) else [given])]
