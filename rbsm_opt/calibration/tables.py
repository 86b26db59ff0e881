"""The observed tables: where they come from, for one date or several, and each one as arrays.

In `location`, absent cells are empty and repeated ones add up. A rent may be written as a census writes its
codes, as in 2,200+ or 100-. A plain number is never taken for a code.
"""

import re
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, prefixed, suggestion
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.tables import Files, Folder, Table, column_key
from rbsm_opt.tables.market import Inputs
from rbsm_opt.tables.schema import DeclaredTable, Key, Number, Schema, TableSchema
from rbsm_opt.words import listing, names

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame | pd.Series]
Tables: TypeAlias = dict[str, Table]
Dates: TypeAlias = dict[int, Tables]

CENSUS_NAMES = {"location": "households", "units": "dwellings"}  # in a year's folder, these do as well
# What else a result's tables may hold
UNREAD = "bid_levels|shadow_prices|regulation_costs|vacancy|spending|rent_burden|demolition|totals_by_.*"
_DATING = re.compile(r"((survey|census|data|acs|obs)_?)?(year|yr|date|wave|round|period|scenario)(_id)?")
_YEAR = r"(?<![\d.,])((?:19|20)\d\d)(?![\d,]|\.\d*[1-9])"  # alone, or within a date

AGENT, ZONE = Key("The cluster", of="agents"), Key("The zone", of="zones")
OPTION = {"zone": ZONE, "type": Key("The type", of="types")}
COUNTS = ("n", "households", "hh", "freq", "frequency", "number")
WEIGHTS = ("wt", "wgt", "wgtp", "hhwt", "survey_weight", "sample_weight", "expansion_factor")
RENT = Number("The rent. A blank is skipped", unit="money", default=None)
UNITS = Number("Stock and new units", default=None, adds_up=True, synonyms=("dwellings", "stock", "homes"))
LOCATION = {
    "agent": AGENT,
    "zone": ZONE,
    "type": Key("The type", of="types", default=None),
    "count": Number("Households in the cell", default=None, adds_up=True, synonyms=COUNTS),
    "weight": Number("The survey weight of one household", default=None, synonyms=WEIGHTS),
}
SUPPLY = {
    "supplier": Key("The builder", of="suppliers", default=None, synonyms=("builder", "developer")),
    "new_units": Number("Units beyond the model's stock", unit="units", minimum=0, adds_up=True),
}
COUNTED = dict.fromkeys(("units", "count"), Number("How many", default=None, adds_up=True))
TABLES = {
    "location": TableSchema("Where each cluster lives", LOCATION, others="unread", wide="count"),
    "rents": TableSchema("Rents", {**OPTION, "rent": RENT, "units": UNITS}, others="unread", wide="rent"),
    "cluster_rents": TableSchema("Mean rents in a survey", {"agent": AGENT, "rent": RENT}, unique=("agent",)),
    "units": TableSchema("All dwellings", {**OPTION, **COUNTED}, others="unread", wide="units"),
    "supply": TableSchema("What was built", {**OPTION, **SUPPLY}, others="unread", wide="new_units"),
    "attributes": TableSchema("Their true values", {"zone": ZONE}, others="attributes", numeric=True),
}


def observed_dates(source: Any, model: Path | None, ignore: Collection[str]) -> Dates:
    """The tables of each year, in order. Empty if the source is not divided by year."""
    if isinstance(source, str | PathLike):
        if not (folder := Path(source)).is_dir():
            raise InputError(f"{source}: there is no such folder. Check the path.")
        years = [] if any(folder.glob("location.*")) else folder.glob("[0-9]" * 4)
        source = {path.name: path for path in years if path.is_dir()}
    keys = list(source) if isinstance(source, Mapping) else []
    if (undated := [name for name in keys if not re.fullmatch(r"\d{4}", str(name))]) == keys:
        return {}
    if undated:
        raise InputError(f"observed: '{undated[0]}' is no year, unlike the other keys. Put it under one.")
    dates = {}
    for year in sorted(source, key=int):
        with prefixed(f"In {year}: ", InputError):
            dates[int(year)] = observed_tables(source[year], model, ignore, dated=True)
    return dates


def observed_tables(source: Any, model: Path | None, ignore: Collection[str], dated: bool = False) -> Tables:
    """The tables of a folder, read with the model's [files] options, or of DataFrames."""
    wanted = [name for name in TABLES if name.removeprefix("cluster_") not in ignore]
    if isinstance(source, str | PathLike):
        files = Files(source) if model is None or not model.is_dir() else Folder(model).beside(source)
        files.only(*TABLES, *(CENSUS_NAMES.values() if dated else ()))
        found: dict[str, Any] = {name: files.optional(name) for name in wanted}
        for name in (name for name in CENSUS_NAMES if dated and name in wanted and found[name] is None):
            found[name] = files.optional(CENSUS_NAMES[name])
        if found["location"] is None:
            found["location"] = files.table("location")
    else:
        found = dict(source) if isinstance(source, Mapping) else {"location": source}
        for name in (name for name in found if name not in TABLES and not re.fullmatch(UNREAD, str(name))):
            raise InputError(f"observed: no table is called '{name}'. {suggestion(name, TABLES)}")
        if found.get("location") is None:
            raise InputError("observed: the table 'location' is missing. Pass a DataFrame under that name.")
    return {name: _of_one_date(Table.of(found[name], name)) for name in wanted if found.get(name) is not None}


def _of_one_date(table: Table) -> Table:
    """Refuse a table that stacks several cities, whose rows would be pooled.

    A column tells them apart if its name says so, or if it holds years and has each cell once a year.
    """
    keys = [key for key in ("agent", "zone", "type", "supplier") if key in table]
    for column in table.others(*(name for declared in TABLES.values() for name in declared.columns)):
        distinct = pd.Series(list({*table.text(column)} - {"", column}), dtype=str)
        years, found = distinct.str.extract(_YEAR, expand=False), 0
        if _DATING.fullmatch(column_key(column)):
            found = years.nunique() if years.notna().all() and "date" in column.lower() else len(distinct)
        elif keys and (years == distinct).all():
            rows = pd.DataFrame({key: table.text(key) for key in (*keys, column)})
            repeats = len(rows) > 0.75 * len(distinct) * len(rows.drop_duplicates(keys))
            found = len(distinct) if repeats and not rows.duplicated().any() else 1
        if found > 1:
            cause = f"'{column}' divides it into {found} dates or scenarios, which would be pooled"
            raise table.error(None, f"{cause}. Give each year a subfolder, such as 2020/, or remove it.")
    return table


def declared(tables: Mapping[str, Table | None], *labels: pd.Index) -> Inputs:
    """The tables, checked against these agents, zones, types and suppliers."""
    defined = dict(zip(("agents", "zones", "types", "suppliers"), labels, strict=False))
    return Inputs(Schema(TABLES), tables, defined)


def households_by_date(
    dates: Dates, agents: pd.Index, zones: pd.Index, types: pd.Index, base: Any = None
) -> dict[int, Array]:
    """Each date's counts or weights as they stand, [zone, agent].

    A date must list each zone in which its clusters live at another date, or in the city `base`.
    """
    tables, found = {}, {}
    for year, own in dates.items():
        with prefixed(f"In {year}: ", InputError):
            named = types if len(types) else pd.Index(own["location"].labels("type", blank_ok=True)).unique()
            tables[year] = table = declared({"location": own["location"]}, agents, zones, named)["location"]
            cells, shape = (table["zone"], table["agent"]), (len(zones), len(agents))
            found[year] = summed(cells, row_counts(table), shape)
    ever: Any = sum(found.values(), 0 if base is None else base) >= 1
    for year, table in tables.items():
        with prefixed(f"In {year}: ", InputError):
            require_rows(table, "zone", zones, (ever & found[year].any(axis=0)).any(axis=1))
            if base is None:  # a backcast may score some clusters alone
                require_rows(table, "agent", agents, ever.any(axis=0))
    return found


def summed(cells: tuple[Array, ...], values: Array, shape: tuple[int, ...]) -> Array:
    return np.bincount(np.ravel_multi_index(cells, shape), values, int(np.prod(shape))).reshape(shape) * 1.0


def options(table: DeclaredTable) -> tuple[Array, Array]:
    """Each row's zone and type. A table without types has one for all."""
    return table["zone"], table.required("type") if "type" in table else 0 * table["zone"]


def refuse(table: Table, wrong: Mask, cause: str) -> None:
    """The first of the `wrong` rows, whose option the cause may name."""
    for row in np.flatnonzero(wrong)[:1]:
        option = " in ".join(f"'{table.labels(key)[row]}'" for key in ("type", "zone") if key in table)
        raise table.error(int(row), f"{cause.replace('OPTION', option)} Correct the row or the model.")


def require_rows(table: DeclaredTable, key: str, labels: pd.Index, needed: Mask) -> None:
    """A zone or an agent that one table leaves out, although it is `needed`, is not known to be empty."""
    if len(absent := labels[needed].difference(labels[table[key]], sort=False)):
        cause = f"there is no row for {names(absent)}, which other tables show to be lived in"
        raise table.error(None, f"{cause}. Add the counts, or 0. If {key}s were split, merge them again.")


def row_counts(table: DeclaredTable) -> Array:
    """The households of each row of `location`. Counts under another name must not pass for one a row."""
    if len(given := [name for name in ("count", "weight") if name in table]) > 1:
        raise table.error(None, "it has both count and weight. Keep one: a weight is for one household.")
    counts = table.numbers(given[0], minimum=0) if given else np.ones(len(table))
    if not counts.any():
        raise table.error(None, "no household is observed. Add a row for each, or counts above 0.")
    for other in () if given else table.others(*LOCATION):
        repeats = pd.MultiIndex.from_arrays([table["agent"], *options(table)]).has_duplicates
        if not repeats or get_close_matches(column_key(other), ("count", "weight"), cutoff=0.8):
            remedy = "Rename it 'count' or 'weight', or remove it if each row is one household."
            raise table.error(None, f"there is no column 'count', but there is '{other}'. {remedy}")
    return counts


def households_in(table: DeclaredTable, data: LandData) -> Array:
    """[zone, type, agent], with one type for all if the table has none."""
    cells, counts = (*options(table), table["agent"]), row_counts(table)
    allowed = np.asarray(data.allowed if "type" in table else data.allowed.any(axis=1, keepdims=True))
    refuse(table, ("type" in table) & ~data.exists[cells[:2]] & (counts > 0), "the model has no OPTION.")
    refuse(table, (data.counts[cells[2]] == 0) & (counts > 0), "the model gives this cluster a count of 0.")
    refuse(table, ~allowed[cells] & (counts > 0), "the model bars this cluster from OPTION.")
    return summed(cells, counts, allowed.shape)


def rents_in(table: DeclaredTable, data: LandData, warnings: list[str]) -> tuple[Array, Array, Array]:
    """Each option's mean rent, the rows behind it, and its top and bottom codes [zone, type, 2]; or nan.

    In a table with codes an option has its median, which needs no guess at a tail.
    """
    shape, codes = data.exists.shape, np.full((*data.exists.shape, 2), np.nan)
    table.require("rent")
    rents, cells = table.numbers("rent", default=np.nan, top_codes=True), options(table)
    # Rents may be relative, and so below 0. Among positive ones, a round 0 or -1 stands for "no estimate".
    below, zeros = rents < 0, rents == 0
    if (rents > 0).sum() > (below | zeros).sum() and (rents[below] % 1 == 0).all():
        refuse(table, below, "the rent of OPTION is negative. If that means 'no estimate', leave it blank.")
    if zeros.any() and not below.any():
        rents, places = np.where(zeros, np.nan, rents), dict.fromkeys(table.labels("zone")[zeros])
        warnings.append(f"{table.name}: a rent of 0 counts as a blank, in {names(places)}.")
    rows = summed(cells, given := ~np.isnan(rents), shape)
    means = summed(cells, np.nan_to_num(rents), shape) / np.where(rows > 0, rows, np.nan)
    if (coded := table.top_coded("rent")).any():
        is_bottom = np.char.endswith(table.labels("rent", blank_ok=True).astype(str), "-")
        known = pd.DataFrame({"rent": rents, "top": coded & ~is_bottom, "bottom": coded & is_bottom})[given]
        groups = known.groupby(np.ravel_multi_index(cells, shape)[given])
        medians, beyond = groups["rent"].median(), groups[["top", "bottom"]].mean() >= 0.5
        means.flat[medians.index] = medians.mask(beyond.any(axis=1))
        codes.reshape(-1, 2)[medians.index] = np.where(beyond, medians.to_numpy()[:, None], np.nan)
    return means, rows, codes


def cluster_rents_in(table: DeclaredTable, data: LandData) -> Array:
    """[agent], and nan where there is none."""
    table.require("rent")
    means = np.full(len(data.agents), np.nan)
    means[table["agent"]] = table.numbers("rent", default=np.nan, above=0)
    return means


def units_in(table: DeclaredTable, data: LandData) -> Array:
    """[zone, type], from their own table or that of rents."""
    units = table.numbers("count" if "count" in table and "units" not in table else "units", minimum=0)
    refuse(table, (units > 0) & ~data.exists[options(table)], "the model has no OPTION.")
    return summed(options(table), units, data.exists.shape)


def supply_in(table: DeclaredTable, data: LandData) -> Array:
    """[zone, type, supplier], or [zone, type, 1] if the table does not say who built."""
    builders = table.required("supplier") if "supplier" in table else 0 * table["zone"]
    shape = data.costs.shape if "supplier" in table else (*data.exists.shape, 1)
    return summed((*options(table), builders), table["new_units"], shape)


def attributes_in(table: DeclaredTable, data: LandData) -> Array:
    """[zone, attribute], and nan where it has to be measured from the households."""
    own = list(data.attributes.names)
    for other in table.others("zone", *own):
        known = listing(own) or "none"
        raise table.error(None, f"the model has no endogenous attribute '{other}'. It has {known}.")
    table.unique("zone")
    values = np.full((len(data.zones), len(own)), np.nan)
    for m, name in enumerate(own):
        values[table["zone"], m] = table.numbers(name, default=np.nan)
    return values
