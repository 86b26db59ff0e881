"""Folders of tables: a model with its `model.toml`, or plain data."""

from __future__ import annotations

import os
import re
import warnings
from difflib import get_close_matches
from os import PathLike
from pathlib import Path

from rbsm_opt.core import FORMAT
from rbsm_opt.core.formats import SUFFIXES
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables.names import column_key, quoted
from rbsm_opt.tables.reading import OPTIONS, UNREAD_SUFFIXES, option_complaint, read_table
from rbsm_opt.tables.settings import Settings
from rbsm_opt.tables.table import Table
from rbsm_opt.tables.text import InputWarning
from rbsm_opt.tables.totals import refuse_total_row
from rbsm_opt.words import listing

NEAR = 0.75  # the likeness of "subsidy" to "subsidies"


class Files:
    """The tables of a folder, read as a `[files]` section says: for all of them, or per table."""

    def __init__(self, path: str | PathLike[str], options: Settings | None = None) -> None:
        self.path = Path(path)
        self._paths = _listing(self.path)
        options = Settings({}, "model.toml") if options is None else options
        self._section = options
        self._own = {
            _table_name(key): _options(options.section(key))
            for key in options
            if isinstance(options.value(key), dict)
        }
        self._shared = _options(options.without(*(k for k in options if isinstance(options.value(k), dict))))

    def table(self, name: str) -> Table:
        table = self.optional(name)
        if table is None:
            near = get_close_matches(f"{name}.csv", [path.name for path in self._paths], n=1, cutoff=0.85)
            remedy = f"Rename {quoted(near[0])} if that is the table." if near else "Add it to the folder."
            raise InputError(f"{self.path}: {name}.csv is missing. {remedy}")
        return table

    def optional(self, name: str) -> Table | None:
        """The table in `name` .csv, .tsv, .xlsx or .parquet, if there is one."""
        named = [path for path in self._paths if column_key(path.stem) == column_key(name)]
        found = [path for path in named if path.suffix.lower() in SUFFIXES]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: both {found[0].name} and {found[1].name} could be the table '{name}'. "
                "Move one of them out of the folder."
            )
        found = found or [path for path in named if path.suffix.lower() in UNREAD_SUFFIXES]
        return self.read(found[0].name) if found else None

    def read(self, file: str | PathLike[str]) -> Table:
        """The table in a file whose path is relative to this folder, such as one that a setting names."""
        path = self.path / file
        options = self._shared | self._own.get(_table_name(path.name), {})
        table = read_table(path, **options, where=f"under [files] in {self._section.name}")
        refuse_total_row(table)
        return table

    def beside(self, path: str | PathLike[str]) -> Files:
        """Another folder, such as observed data, whose tables are read with the same options."""
        return Files(path, self._section)

    def only(self, *names: str) -> None:
        """Refuse a table whose name is nearly one of these, since ignoring it would change the answer."""
        known = {column_key(name): name for name in names}
        present = {column_key(path.stem) for path in self._paths if path.suffix.lower() in SUFFIXES}
        for path in self._paths:
            key, suffix = column_key(path.stem), path.suffix.lower()
            if suffix not in (*SUFFIXES, ".txt") or (key in known and key in present):
                continue
            stem = re.sub(r"\..*|_?\(\d+\)$", "", key)  # as in costs.csv.txt and costs (1).csv
            near = get_close_matches(stem, known.keys() - present, n=1, cutoff=NEAR)
            if near := near or [name for name in known if name == f"{key}s" and suffix in SUFFIXES]:
                raise InputError(
                    f"{path.name}: no table has this name. Did you mean "
                    f"'{known[near[0]]}{suffix if suffix in SUFFIXES else '.csv'}'? "
                    "Rename the file, or move it out of the folder."
                )
        for key in self._section:
            name = _table_name(key)
            if name in self._own.keys() - known.keys() - present and get_close_matches(
                name, known, cutoff=NEAR
            ):
                raise self._section.error(key, f"no table {quoted(key)}. {suggestion(key, names)}")


class Folder(Files):
    """A model folder. `settings` is its `model.toml` without `format`, `kind` and `[files]`."""

    def __init__(self, path: str | PathLike[str]) -> None:
        path = Path(path)
        if path.name == "model.toml" and not os.path.isdir(path):
            path = path.parent
        if not any(file.name.lower() == "model.toml" for file in _listing(path)):
            raise InputError(f"{path}: this folder has no model.toml. {_way_to_a_model(path)}")
        self.document = Settings.read(next(f for f in _listing(path) if f.name.lower() == "model.toml"))
        check_format(self.document)
        if "kind" not in self.document:
            raise self.document.error(
                None, "'kind' is missing. Add a line such as kind = \"land\" at the top."
            )
        self.kind: str = self.document.text("kind")
        self.settings = self.document.without("format", "kind", "files")
        super().__init__(path, self.document.section("files").without("shapes"))

    def only(self, *names: str) -> None:
        """Also warn of any other table, which may have been meant as part of the model."""
        super().only(*names)
        known = set(map(column_key, names))
        tables = [path for path in self._paths if path.suffix.lower() in SUFFIXES]
        if unused := [path.name for path in tables if column_key(path.stem) not in known]:
            warnings.warn(
                f"Not read: {listing(unused)}. The tables of this model are {listing(names, most=20)}. "
                "Keep other data in a subfolder.",
                InputWarning,
                stacklevel=2,
            )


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
    for path in _listing(folder):
        if path.name.lower().startswith("model.toml."):  # an editor's suffix, which Windows hides
            return f"Rename {quoted(path.name)} if that is the file."
    return "Give the folder that holds it; `rbsm example` lists models to start from."


def _listing(folder: Path) -> list[Path]:
    """The folder's files, without hidden ones and the lock files of open workbooks."""
    try:
        paths = sorted(folder.iterdir())
    except FileNotFoundError:
        raise InputError(f"{folder}: no such folder. Check the path.") from None
    except NotADirectoryError:
        raise InputError(f"{folder}: this is a file. Give the folder that holds the tables.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check the path.") from None
    return [path for path in paths if not path.name.startswith((".", "~$")) and not path.is_dir()]


def _table_name(file: str) -> str:
    return column_key(Path(file).stem)


def _options(section: Settings) -> dict[str, str]:
    section.only(*OPTIONS)
    options = {key: section.value(key) for key in section}
    for key, value in options.items():
        options[key] = value if isinstance(value, str) else section.text(key)  # a tab must not be trimmed
        if complaint := option_complaint(key, options[key]):
            raise section.error(key, complaint)
    return options
