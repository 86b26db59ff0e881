"""Where observed tables come from: a folder or a dictionary, for one date or for several."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from rbsm_opt.calibration.counts import (
    SAME_TOTAL,
    housing,
    implied_units,
    new_dwellings,
    open_to_building,
    spread_over_types,
    submarkets_of,
    total_of,
    with_dwellings,
)
from rbsm_opt.calibration.parameters import Specification
from rbsm_opt.errors import InputError, prefixed, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.market import data_of
from rbsm_opt.land.submarkets import Layout, layout_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.tables import Files, Folder, Table, column_key
from rbsm_opt.tables.market import Inputs
from rbsm_opt.tables.schema import Key, Number, Schema, TableSchema
from rbsm_opt.words import amount, counted, listing, names

OTHER_RESULTS = (
    "bid_levels",
    "shadow_prices",
    "regulation_costs",
    "vacancy",
    "spending",
    "rent_burden",
    "demolition",
)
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
    names = [name for name in TABLES if name.removeprefix("cluster_") not in ignore]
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


ZONE, TYPE = Key("The zone", of="zones"), Key("The type", of="types")
COUNTS = ("n", "households", "hh", "freq", "frequency", "number")
WEIGHTS = ("wt", "wgt", "wgtp", "hhwt", "survey_weight", "sample_weight", "expansion_factor")
UNUSED = "any others, which are not read"

TABLES = {
    "location": TableSchema(
        "Where each cluster lives",
        {
            "agent": Key("The cluster", of="agents"),
            "zone": ZONE,
            "type": Key("The type", of="types", default=None),
            "count": Number("Households in the cell", default=None, adds_up=True, synonyms=COUNTS),
            "weight": Number("The survey weight of one household", default=None, synonyms=WEIGHTS),
        },
        required=True,
        others=UNUSED,
        wide="count",
    ),
    "rents": TableSchema(
        "Rents of options or of single dwellings",
        {
            "zone": ZONE,
            "type": TYPE,
            "rent": Number("The rent. A blank is skipped", unit="money", default=None),
            "units": Number("Stock and new units", default=None, synonyms=("dwellings", "stock", "homes")),
        },
        others=UNUSED,
        wide="rent",
    ),
    "cluster_rents": TableSchema(
        "Each cluster's mean rent, as a survey has it",
        {
            "agent": Key("The cluster", of="agents"),
            "rent": Number("The mean", unit="money", default=None),
        },
        unique=("agent",),
    ),
    "units": TableSchema(
        "All dwellings, vacant ones included",
        {
            "zone": ZONE,
            "type": TYPE,
            "units": Number("How many", unit="units", default=None, adds_up=True),
            "count": Number("The same, by another name", unit="units", default=None, adds_up=True),
        },
        others=UNUSED,
        wide="units",
    ),
    "supply": TableSchema(
        "What was built",
        {
            "zone": ZONE,
            "type": TYPE,
            "supplier": Key("The builder", of="suppliers", default=None, synonyms=("builder", "developer")),
            "new_units": Number("Units beyond the model's stock", unit="units", adds_up=True),
        },
        others=UNUSED,
        wide="new_units",
    ),
    "attributes": TableSchema(
        "True values of endogenous attributes", {"zone": ZONE}, others="endogenous attributes", numeric=True
    ),
}

SCHEMA = Schema(TABLES)


SURE = 20  # households expected in a zone, of which chance would not leave none
NO_TYPES = (
    "there is no column 'type'. Add it, or give the dwellings of each zone and type in the table 'units'."
)


@dataclass(frozen=True, eq=False)
class Observed:
    households: Array  # [zone, type, agent], adding up to the number of independent observations
    fraction: float  # observations for each agent of the model
    is_sample: bool  # or else counts of the whole city, free of sampling error
    is_whole: bool  # whether single households were counted, so that a small count is thin evidence
    is_margins: bool  # whether the types are unknown; `households` are then spread over them alike
    rents: Array  # [zone, type]: means; nan where there is none
    rent_rows: Array  # [zone, type]: the observations behind each mean
    rent_codes: Array  # [zone, type, 2]: a top code that the rent exceeds, and a bottom code; or else nan
    cluster_rents: Array  # [agent]: means from a survey; nan where there is none
    new_units: Array | None  # [zone, type, supplier], or [zone, type, 1] for all suppliers together
    knows_builders: bool  # whether `new_units` are by supplier
    shows_building: bool  # False where `new_units` are assumed, or estimated elsewhere
    samples_units: bool  # whether units are known only from the sample's households
    made_up: Mask  # [zone, type]: its vacant units were assumed, and not counted
    has_reserve: Mask  # [zone, type]: the model came with a reserve rent
    attributes: Array  # [zone, attribute]; nan where it has to be measured from the households
    warnings: tuple[str, ...]

    @property
    def located(self) -> Array:
        """The households, expanded to the whole city."""
        return self.households / self.fraction

    def units(self, data: LandData, layout: Layout) -> Array:
        """Stock and new units, [zone, type]. Without counts of them, each household stands for a unit."""
        if self.new_units is not None:
            return data.stock + self.new_units.sum(axis=2)
        return np.where(layout.buildable.any(axis=2), self.located.sum(axis=2), data.stock)

    def new_by_supplier(self, data: LandData, layout: Layout) -> Array:
        """[zone, type, supplier]. Where the builders are unknown, they have their shares or equal ones."""
        if self.new_units is not None and self.knows_builders:
            return self.new_units
        split = np.ones(len(data.suppliers)) if data.shares is None else data.shares
        return np.maximum(self.units(data, layout) - data.stock, 0)[..., None] * split / split.sum()


def households_by_date(
    dates: Mapping[int, Mapping[str, Table]],
    agents: pd.Index,
    zones: pd.Index,
    types: pd.Index,
    base: Array | None = None,
) -> dict[int, Array]:
    """Each date's counts or weights as they stand, [zone, agent].

    A date must list each zone in which its clusters live at another date, or in the city `base`.
    """
    found = {}
    for year, tables in dates.items():
        with prefixed(f"In {year}: ", InputError):
            found[year] = _by_zone(tables["location"], agents, zones, types)
    ever: Any = sum((households for _, households in found.values()), 0 if base is None else base) >= 1
    for year, (table, households) in found.items():
        with prefixed(f"In {year}: ", InputError):
            require_rows(table, "zone", zones, (ever & households.any(axis=0)).any(axis=1))
            if base is None:  # a backcast may score some clusters alone
                require_rows(table, "agent", agents, ever.any(axis=0))
    return {year: households for year, (_, households) in found.items()}


def _by_zone(location: Table, agents: pd.Index, zones: pd.Index, types: pd.Index) -> tuple[Table, Array]:
    if not len(types):
        types = pd.Index(pd.unique(location.labels("type")) if "type" in location else [], name="type")
    labels = {"agents": agents, "zones": zones, "types": types, "suppliers": pd.Index([], name="supplier")}
    require_one_date(location)
    table = Inputs(SCHEMA, {"location": location}, labels).tables["location"]
    cells = table.positions("zone", zones), table.positions("agent", agents)
    households = _summed(cells, _counts(table)[1], (len(zones), len(agents)))
    if "count" not in table and "weight" not in table:
        _require_household_rows(table, households.max() > 1)
    return table, households


def read_observed(
    tables: Mapping[str, Table],
    market: LandMarket,
    specification: Specification,
    past: Array | None = None,
) -> tuple[LandMarket, Observed]:
    """The observed city, and the market with a stock and reserve rents that agree with it.

    `past` is the building [zone, type] that an earlier date tells of.
    """
    for table in tables.values():
        require_one_date(table)
    inputs = _inputs(tables, data_of(market))
    found = _observed(inputs.tables, market, specification, past)
    inputs.review()
    return found


def _inputs(tables: Mapping[str, Table], data: LandData) -> Inputs:
    return Inputs(
        SCHEMA, tables, {name: getattr(data, name) for name in ("agents", "zones", "types", "suppliers")}
    )


def observed_rents(tables: Mapping[str, Table], data: LandData) -> Array:
    """[zone, type], and nan where there is none."""
    return _rents(_inputs(tables, data).tables.get("rents"), data, [])[0]


def unregulated(data: LandData) -> Layout:
    """The observed city may have built what the regulations rule out."""
    rules = data.regulations
    layout = layout_of(replace(data, regulations=replace(rules, limit=1e300 * rules.sign)))
    if (layout.shortage < 0).any() and not layout.has_vacancies.any():
        raise InputError(
            "The model's stock exceeds its agents. Set reserve_rent, the rent at which a unit stays empty, "
            "or correct the counts or the stock."
        )
    return layout


def _observed(
    tables: Mapping[str, Table], market: LandMarket, specification: Specification, past: Array | None
) -> tuple[LandMarket, Observed]:
    data, location = data_of(market), tables["location"]
    households, is_sample = _households(location, data, specification.sample_size)
    households, warnings = _in_proportion(households, data, is_sample)
    is_whole, fraction = is_sample or bool((households % 1 == 0).all()), households.sum() / data.counts.sum()
    supply = _supply(tables["supply"], data) if "supply" in tables and past is None else None
    units = _units(tables, data)
    if units is None and supply is not None:
        units = data.stock + supply.sum(axis=2)
    is_margins = households.shape != data.bids.shape and data.allowed.sum(axis=1).max() > 1
    if is_margins:
        if units is None and data.stock.sum() < (1 - SAME_TOTAL) * data.counts.sum():
            raise location.error(None, NO_TYPES)
        households = spread_over_types(data, households[:, 0], data.stock if units is None else units)
    households = households * data.allowed  # a cluster with one type to choose from needs no column for it
    rents, rent_rows, rent_codes = _rents(tables.get("rents"), data, warnings)

    let, shows_building, samples_units = households.sum(axis=2) / fraction, True, is_sample and units is None
    made_up, has_reserve = np.zeros(let.shape, bool), data.reserves > -np.inf
    _require_all_zones(tables, data, let, data.stock if units is None else units, fraction)
    if data.free_entry or "units" in tables or specification.vacancy:
        if units is None:
            units = implied_units(data, let, is_sample) if past is None else let
        counted_units = units
        units, empties, made_up = housing(data, units, let, is_sample, specification.vacancy, warnings)
        if past is None:
            new, shows_building = new_dwellings(data, counted_units, empties, supply, warnings)
        else:
            new, shows_building = past, False
        if not shows_building:  # an empty option may be built on, but hardly is in the base year
            new = np.minimum(new, np.maximum(units / 2, 0.5)) * open_to_building(data, units)
        units = np.maximum(units, new)
        shows_building &= not (samples_units and empties.any() and data.free_entry)
        market = with_dwellings(market, units, new, empties)
        data = data_of(market)
    layout = unregulated(data)
    _require_room(tables, data, layout, let)
    built = _new_units(tables, data, layout, supply, let if units is None and not is_sample else units)
    if built is not None and (short := -built.clip(max=0).sum()) > 1e-6 * data.counts.sum():
        warnings.append(
            f"Some options hold less than their stock, by {counted(short, 'unit')} in all. "
            "They count as having no new units."
        )
    return market, Observed(
        households,
        float(fraction),
        is_sample,
        is_whole,
        bool(is_margins),
        np.where(layout.active, rents, np.nan),
        rent_rows * layout.active,
        rent_codes,
        _cluster_rents(
            tables.get("cluster_rents"), data, specification.constants and is_margins and rent_rows.any()
        ),
        None if built is None else built.clip(min=0),
        built is not None and built.shape == data.costs.shape,
        shows_building,
        samples_units,
        made_up,
        has_reserve,
        _attributes(tables.get("attributes"), data),
        tuple(warnings),
    )


def _require_all_zones(
    tables: Mapping[str, Table], data: LandData, let: Array, units: Array, fraction: float
) -> None:
    """A zone that one table leaves out, although the other has it lived in, is not known to be empty."""
    parts = submarkets_of(data)
    homes, households = (own * (total_of(other, parts) > 0) for own, other in ((units, let), (let, units)))
    for name, lived_in in (
        ("location", homes.sum(axis=1) * fraction > SURE),
        ("units", households.sum(axis=1) > 0),
    ):
        if name in tables:
            require_rows(tables[name], "zone", data.zones, lived_in)


def require_rows(table: Table, key: str, labels: pd.Index, needed: Mask) -> None:
    """Refuse a table that has no row for one of the `needed` zones or agents."""
    if len(absent := labels[needed].difference(labels[table.positions(key, labels)], sort=False)):
        raise table.error(
            None,
            f"there is no row for {names(absent)}, which other tables show to be lived in. Add the missing "
            f"counts, or 0 if there truly are none. If {key}s were split or renamed, merge them throughout.",
        )


def _require_room(tables: Mapping[str, Table], data: LandData, layout: Layout, let: Array) -> None:
    cause = "OPTION has no stock, and none is built as other stock is enough."
    table, homeless = tables["location"], ~layout.active & (let > 0)
    if "type" in table:
        _refuse(table, homeless[_options(table, data)], cause)
    else:
        _refuse(table, homeless[table.positions("zone", data.zones)].sum(axis=1) > 0, cause)
    if "rents" in tables:
        given = ~np.isnan((table := tables["rents"]).numbers("rent", default=np.nan, top_codes=True))
        unlet = (submarkets_of(data) < 0 if "units" in tables else ~layout.active)[_options(table, data)]
        _refuse(table, given & unlet, "nobody in the model can rent OPTION.")


def _options(table: Table, data: LandData) -> tuple[Array, Array]:
    table.require("zone", "type")
    return table.positions("zone", data.zones), table.positions("type", data.types)


def _summed(cells: tuple[Array, ...], values: Array, shape: tuple[int, ...]) -> Array:
    return np.bincount(np.ravel_multi_index(cells, shape), values, int(np.prod(shape))).reshape(shape) * 1.0


def _refuse(table: Table, wrong: Mask, cause: str) -> None:
    for row in np.flatnonzero(wrong)[:1]:
        option = " in ".join(f"'{table.labels(key)[row]}'" for key in ("type", "zone") if key in table)
        raise table.error(int(row), f"{cause.replace('OPTION', option)} Correct the row or the model.")


def _households(table: Table, data: LandData, sample_size: float | None) -> tuple[Array, bool]:
    """Counts by cell, with one type for all if the table has none, and whether they are a sample.

    Survey weights leave Kish's effective size.
    """
    table.require("agent", "zone")
    zone, typed = table.positions("zone", data.zones), "type" in table
    kind = table.positions("type", data.types) if typed else 0 * zone
    cells = zone, kind, table.positions("agent", data.agents)
    allowed = np.asarray(data.allowed if typed else data.allowed.any(axis=1, keepdims=True))
    column, counts = _counts(table)
    for wrong, cause in (
        (typed & ~data.exists[zone, kind], "the model has no OPTION."),
        (data.counts[cells[2]] == 0, "the model gives this cluster a count of 0."),
        (~allowed[cells], "the model bars this cluster from OPTION."),
    ):
        _refuse(table, wrong & (counts > 0), cause)
    households = _summed(cells, counts, allowed.shape)
    if column is None:
        _require_household_rows(table, households.max() > 1)
    if column == "weight" and sample_size is None:
        sample_size = counts.sum() ** 2 / (counts @ counts)
    if sample_size is not None:
        return households * sample_size / counts.sum(), True
    whole_city = abs(counts.sum() / data.counts.sum() - 1) <= SAME_TOTAL
    return households, column is None or bool((counts % 1 == 0).all() and not whole_city)


def _counts(table: Table) -> tuple[str | None, Array]:
    """The column that counts households, if any, and the households of each row."""
    if "count" in table and "weight" in table:
        raise table.error(None, "it has both count and weight. Keep one: a weight is for one household.")
    column = next((name for name in ("count", "weight") if name in table), None)
    counts = np.ones(len(table)) if column is None else table.numbers(column, minimum=0)
    if not counts.any():
        raise table.error(None, "no household is observed. Add a row for each, or counts above 0.")
    return column, counts


def _require_household_rows(table: Table, cells_repeat: bool) -> None:
    """Counts under another name must not pass for one household a row."""
    for other in table.others("agent", "zone", "type"):
        if not cells_repeat or get_close_matches(column_key(other), ("count", "weight"), cutoff=0.8):
            raise table.error(
                None,
                f"there is no column 'count', but there is '{other}'. Rename the column that holds counts "
                "to 'count' or survey weights to 'weight'; or remove it if each row is one household.",
            )


def _in_proportion(households: Array, data: LandData, is_sample: bool) -> tuple[Array, list[str]]:
    """A sample whose clusters are further from the model's proportions than chance explains is weighted."""
    seen = households.sum(axis=(0, 1))
    expected = data.counts * seen.sum() / data.counts[seen > 0].sum() * (seen > 0)
    misfit = ratio((seen - expected) ** 2, expected)
    by_chance = is_sample and chdtrc(max((seen > 0).sum() - 1, 1), misfit.sum()) > 1e-4
    if by_chance or np.allclose(seen, expected, rtol=0.01, atol=0):
        return households, []
    worst, weights = int(np.argmax(misfit)), ratio(expected, seen)
    warning = (
        f"The observed clusters are not in the model's proportions: '{data.agents[worst]}' has "
        f"{amount(seen[worst])} where {amount(expected[worst])} are expected."
    )
    if not is_sample:
        return households, [warning]
    return households * weights * seen.sum() / (seen @ weights**2), [f"{warning} They are weighted to match."]


def _rents(table: Table | None, data: LandData, warnings: list[str]) -> tuple[Array, Array, Array]:
    """Each option's mean, rows and codes. Beside codes it has a median, which needs no guess at a tail."""
    shape, codes = data.exists.shape, np.full((*data.exists.shape, 2), np.nan)
    if table is None:
        return np.full(shape, np.nan), np.zeros(shape), codes
    table.require("zone", "type", "rent")
    options, rents = _options(table, data), table.numbers("rent", default=np.nan, top_codes=True)
    # Rents may be relative, and so below 0. Among positive ones, a round 0 or -1 stands for "no estimate".
    below, zeros = rents < 0, rents == 0
    if (rents > 0).sum() > (below | zeros).sum() and (rents[below] % 1 == 0).all():
        _refuse(table, below, "the rent of OPTION is negative. If that means 'no estimate', leave it blank.")
    if zeros.any() and not below.any():
        rents = np.where(zeros, np.nan, rents)
        places = names(dict.fromkeys(table.labels("zone")[zeros]))
        warnings.append(f"{table.name}: a rent of 0 counts as a blank, in {places}.")
    given = ~np.isnan(rents)
    if not given.any():
        warnings.append(f"{table.name} holds no rents.")
    rows = _summed(options, given, shape)
    means = _summed(options, np.nan_to_num(rents), shape) / np.where(rows > 0, rows, np.nan)
    if (coded := table.top_coded("rent")).any():
        is_bottom = np.char.endswith(table.labels("rent", blank_ok=True).astype(str), "-")
        cells = pd.DataFrame({"rent": rents, "top": coded & ~is_bottom, "bottom": coded & is_bottom})[given]
        groups = cells.groupby(np.ravel_multi_index(options, shape)[given])
        medians, beyond = groups["rent"].median(), groups[["top", "bottom"]].mean() >= 0.5
        means.flat[medians.index] = medians.mask(beyond.any(axis=1))
        codes.reshape(-1, 2)[medians.index] = np.where(beyond, medians.to_numpy()[:, None], np.nan)
    return means, rows, codes


def _cluster_rents(table: Table | None, data: LandData, can_match: Any) -> Array:
    means = np.full(len(data.agents), np.nan)
    if table is None:
        return means
    if not can_match:
        raise table.error(
            None,
            "mean rents tell who lives in which type of a zone. That needs constants, the table rents, and "
            "several types of which location has no column. Give those, or remove this table.",
        )
    table.require("agent", "rent")
    table.unique("agent")
    means[table.positions("agent", data.agents)] = rents = table.numbers("rent", default=np.nan)
    for row in np.flatnonzero(rents <= 0):
        raise table.error(int(row), "a mean rent must be above 0. If it is not known, leave it blank.")
    return means


def _new_units(
    tables: Mapping[str, Table], data: LandData, layout: Layout, supply: Array | None, units: Array | None
) -> Array | None:
    """From the best source there is. Unless entry is free, they must be what the agents lack."""
    if not layout.builds.any() or units is None:
        return None
    building: Array = np.asarray(layout.buildable.any(axis=2))
    new = ((units - data.stock) * building)[..., None]
    if supply is not None:
        table, wrong = tables["supply"], np.logical_and(supply > 0, ~building[..., None])
        if supply.shape == data.costs.shape:
            wrong = (supply > 0) & ~layout.buildable
        _refuse(table, wrong[_options(table, data)].sum(axis=1) > 0, "the model cannot build OPTION.")
        if not data.free_entry and abs(supply.sum() / layout.new_total - 1) > 10 * SAME_TOTAL:
            raise table.error(
                None,
                f"new_units add up to {amount(supply.sum())}, but the agents need {amount(layout.new_total)} "
                "beyond its stock. Correct the counts or the stock, or remove this table.",
            )
        return supply if supply.any() else new
    total, needed = units[building].sum(), data.stock[building].sum() + layout.new_total
    counted_in = [tables[name] for name in ("units", "rents") if name in tables and "units" in tables[name]]
    if counted_in and not data.free_entry and abs(total / needed - 1) > 10 * SAME_TOTAL:
        raise counted_in[0].error(
            None,
            f"the units add up to {amount(total)} where the model has {amount(needed)}. Give the units of "
            "the whole city, or remove the column.",
        )
    return new


def _units(tables: Mapping[str, Table], data: LandData) -> Array | None:
    """From their own table, or else from that of rents if the model builds."""
    if "units" in tables:
        table = tables["units"]
        table.require(column := "count" if "count" in table and "units" not in table else "units")
    elif "units" in tables.get("rents", ()) and (data.free_entry or layout_of(data).shortage.max() > 0):
        table, column = tables["rents"], "units"
        table.unique("zone", "type")
    else:
        return None
    options, units = _options(table, data), table.numbers(column, minimum=0)
    _refuse(table, (units > 0) & ~data.exists[options], "the model has no OPTION.")
    return _summed(options, units, data.exists.shape)


def _supply(table: Table, data: LandData) -> Array:
    table.require("zone", "type", "new_units")
    options, named = _options(table, data), "supplier" in table
    supplier = table.positions("supplier", data.suppliers) if named else 0 * options[0]
    shape = data.costs.shape if named else (*data.exists.shape, 1)
    return _summed((*options, supplier), table.numbers("new_units", minimum=0), shape)


def _attributes(table: Table | None, data: LandData) -> Array:
    own = data.attributes.names
    values = np.full((len(data.zones), len(own)), np.nan)
    if table is not None:
        table.require("zone")
        for other in table.others("zone", *own):
            known = f"Its own are {listing(list(own))}." if len(own) else "It has none."
            raise table.error(None, f"the model has no endogenous attribute '{other}'. {known}")
        zones = table.positions("zone", data.zones)
        table.unique("zone")
        for m, name in enumerate(own):
            values[zones, m] = table.numbers(name, default=np.nan)
    return values
