"""Where observed tables come from: a folder or a dictionary, for one date or for several."""

import re
from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from rbsm_opt.calibration.schema import SCHEMA
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import Files, Folder, Table, column_key

TABLES = tuple(SCHEMA.tables)
OTHER_RESULTS = ("bid_levels", "shadow_prices", "regulation_costs", "vacancy", "spending", "rent_burden")
CENSUS_NAMES = {"location": "households", "units": "dwellings"}  # in a year's folder, these do as well

KEYS = ("agent", "zone", "type", "supplier")
_DATING = re.compile(r"((survey|census|data|acs|obs)_?)?(year|yr|date|wave|round|period|scenario)(_id)?")
_YEAR = r"(?<![\d.,])((?:19|20)\d\d)(?![\d,]|\.\d*[1-9])"  # alone, or within a date

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame | pd.Series]


def observed_dates(
    source: Source | Mapping[int, Source], model: Path | None, ignore: Collection[str]
) -> dict[int, dict[str, Table]]:
    """The tables of each year, in order. Empty if the source is not divided by year."""
    found: Mapping[Any, Any] = source if isinstance(source, Mapping) else {}
    if isinstance(source, str | PathLike):
        if not Path(source).is_dir():
            raise InputError(f"{source}: there is no such folder. Check the path.")
        if not any(Path(source).glob("location.*")):
            found = {
                path.name: path for path in Path(source).iterdir() if path.is_dir() and _is_year(path.name)
            }
    if not any(map(_is_year, found)):
        return {}
    for name in (name for name in found if not _is_year(name)):
        raise InputError(f"observed: '{name}' is no year, unlike the other keys. Put it under its year.")
    return {int(year): observed_tables(found[year], model, ignore, True) for year in sorted(found, key=int)}


def _is_year(name: object) -> bool:
    return bool(re.fullmatch(r"\d{4}", str(name)))


def require_one_date(table: Table) -> None:
    """Refuse a table that stacks several cities, whose rows would be pooled.

    A column tells them apart if its name says so, or if it holds years and has each cell once a year.
    """
    keys = [key for key in KEYS if key in table]
    for column in table.others(*(name for declared in SCHEMA.tables.values() for name in declared.columns)):
        cells = pd.Series(table.text(column), dtype=str)
        distinct = pd.Series(cells[~cells.isin(["", column])].unique(), dtype=str)
        years = distinct.str.extract(_YEAR, expand=False)
        if _DATING.fullmatch(column_key(column)):
            found = years.nunique() if years.notna().all() and "date" in column.lower() else len(distinct)
        elif keys and len(distinct) > 1 and (years == distinct).all():
            rows = pd.DataFrame({key: table.text(key) for key in keys})
            repeats = len(rows) > 0.75 * len(distinct) * len(rows.drop_duplicates())
            found = len(distinct) if repeats and not rows.assign(year=cells).duplicated().any() else 1
        else:
            continue
        if found > 1:
            raise table.error(
                None,
                f"'{column}' divides it into {found} dates or scenarios, which would be pooled. Give each "
                f"year a subfolder, such as 2020/, or keep the rows of one. To pool them, remove '{column}'.",
            )


def observed_tables(
    source: Any, model: Path | None, ignore: Collection[str], dated: bool = False
) -> dict[str, Table]:
    """The tables of a folder, read with the model's [files] options, or of DataFrames."""
    names = [name for name in TABLES if name not in ignore]
    if isinstance(source, str | PathLike):
        files = Files(source) if model is None or not model.is_dir() else Folder(model).beside(source)
        files.only(*TABLES, *(CENSUS_NAMES.values() if dated else ()))
        found = {name: files.optional(name) for name in names}
        for name, other in CENSUS_NAMES.items():
            if dated and name in found and found[name] is None:
                found[name] = files.optional(other)
        if found["location"] is None:
            found["location"] = files.table("location")
        return {name: table for name, table in found.items() if table is not None}
    frames: Mapping[str, Any] = source if isinstance(source, Mapping) else {"location": source}
    for name in frames.keys() - {*TABLES, *OTHER_RESULTS}:
        if not str(name).startswith("totals_by_"):
            raise InputError(f"observed: no table is called '{name}'. {suggestion(name, TABLES)}")
    if frames.get("location") is None:
        raise InputError("observed: the table 'location' is missing. Pass a DataFrame under that name.")
    return {name: Table.of(frames[name], name) for name in names if frames.get(name) is not None}
