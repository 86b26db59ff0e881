"""The observed city: tables of locations, rents, supply and attributes, matched to a market by key."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.interface import Array, LandData, Layout, Mask
from rbsm_opt.studies.calibrate.schema import SCHEMA
from rbsm_opt.tables import Files, Folder, Settings, Table, column_key
from rbsm_opt.tables.inputs import Inputs
from rbsm_opt.tables.table import table_of
from rbsm_opt.words import amount, counted, listing

TABLES = tuple(SCHEMA.tables)
OTHER_RESULTS = ("bid_levels", "shadow_prices", "regulation_costs", "vacancy", "spending")
SAME_TOTAL = 1e-3  # totals that agree this well count the same population

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame | pd.Series]


@dataclass(frozen=True, eq=False)
class Observed:
    households: Array  # [zone, type, agent], adding up to the number of independent observations
    fraction: float  # observations for each agent of the model
    is_sample: bool  # or else counts of the whole city, free of sampling error
    rents: Array  # [zone, type]: means; nan where there is none
    rent_rows: Array  # [zone, type]: the observations behind each mean
    new_units: Array | None  # [zone, type, supplier], or [zone, type, 1] for all suppliers together
    knows_builders: bool  # whether `new_units` are by supplier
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


def observed_tables(source: Source, model: Path | None, ignore: Collection[str]) -> dict[str, Table]:
    """The tables of a folder, read with the model's [files] options, or of DataFrames."""
    names = [name for name in TABLES if name not in ignore]
    if isinstance(source, str | PathLike):
        files = Files(source) if model is None or not model.is_dir() else Folder(model).beside(source)
        files.only(*TABLES)
        found = {name: files.table(name) if name == "location" else files.optional(name) for name in names}
        return {name: table for name, table in found.items() if table is not None}
    frames: Mapping[str, Any] = source if isinstance(source, Mapping) else {"location": source}
    for name in frames.keys() - {*TABLES, *OTHER_RESULTS}:
        raise InputError(f"observed: no table is called '{name}'. {suggestion(name, TABLES)}")
    if frames.get("location") is None:
        raise InputError("observed: the table 'location' is missing. Pass a DataFrame under that name.")
    return {name: table_of(frames[name], name) for name in names if frames.get(name) is not None}


def read_observed(
    tables: Mapping[str, Table], data: LandData, layout: Layout, sample_size: float | None
) -> Observed:
    labels = {"agents": data.agents, "zones": data.zones, "types": data.types, "suppliers": data.suppliers}
    inputs = Inputs(SCHEMA, tables, Settings({}, "observed"), labels)
    observed = _observed(inputs.tables, data, layout, sample_size)
    inputs.review()
    return observed


def _observed(
    tables: Mapping[str, Table], data: LandData, layout: Layout, sample_size: float | None
) -> Observed:
    for table in tables.values():
        _require_one_city(table)
    households, is_sample = _households(tables["location"], data, layout, sample_size)
    fraction = float(households.sum() / data.counts.sum())
    warnings = _unrepresentative(households.sum(axis=(0, 1)), data, is_sample)
    new = _new_units(tables, data, layout, None if is_sample else households.sum(axis=2) / fraction)
    if new is not None and (short := -new.clip(max=0).sum()) > 1e-6 * data.counts.sum():
        warnings.append(
            f"Some options hold less than their stock, by {counted(short, 'unit')} in all. "
            "They count as having no new units."
        )
    rents, rent_rows = _rents(tables.get("rents"), data, layout)
    if "rents" in tables and not rent_rows.any():
        warnings.append(f"{tables['rents'].name} holds no rents.")
    return Observed(
        households,
        fraction,
        is_sample,
        rents,
        rent_rows,
        None if new is None else new.clip(min=0),
        new is not None and new.shape == data.costs.shape,
        _attributes(tables.get("attributes"), data),
        tuple(warnings),
    )


def _require_one_city(table: Table) -> None:
    """A forecast or a sweep stacks cities in tables of the same names, and their rows must not add up."""
    for column in "period", "scenario":
        if column in table and (found := len(set(table.labels(column, blank_ok=True)))) > 1:
            raise table.error(
                None, f"it holds {found} {column}s. Keep the rows of one, or remove '{column}' to pool them."
            )


def _options(table: Table, data: LandData) -> tuple[Array, Array]:
    table.require("zone", "type")
    return table.positions("zone", data.zones), table.positions("type", data.types)


def _summed(cells: tuple[Array, ...], values: Array, shape: tuple[int, ...]) -> Array:
    return np.bincount(np.ravel_multi_index(cells, shape), values, int(np.prod(shape))).reshape(shape) * 1.0


def _refuse(table: Table, wrong: Mask, cause: str) -> None:
    for row in np.flatnonzero(wrong)[:1]:
        option = f"'{table.labels('type')[row]}' in '{table.labels('zone')[row]}'"
        raise table.error(int(row), f"{cause.replace('OPTION', option)} Correct the row or the model.")


def _households(
    table: Table, data: LandData, layout: Layout, sample_size: float | None
) -> tuple[Array, bool]:
    """Counts by cell, and whether they are a sample. Survey weights leave Kish's effective size."""
    table.require("agent", "zone", "type")
    zone, kind = _options(table, data)
    cells = zone, kind, table.positions("agent", data.agents)
    if "count" in table and "weight" in table:
        raise table.error(None, "it has both count and weight. Keep one: a weight is for one household.")
    column = next((name for name in ("count", "weight") if name in table), None)
    counts = np.ones(len(table)) if column is None else table.numbers(column, minimum=0)
    if not counts.any():
        raise table.error(None, "no household is observed. Add a row for each, or counts above 0.")
    for wrong, cause in (
        (~data.exists[zone, kind], "the model has no OPTION."),
        (data.counts[cells[2]] == 0, "the model gives this cluster a count of 0."),
        (~data.allowed[cells], "the model bars this cluster from OPTION."),
        (~layout.active[zone, kind], "OPTION has no stock, and none is built as other stock is enough."),
    ):
        _refuse(table, wrong & (counts > 0), cause)
    households = _summed(cells, counts, data.bids.shape)
    if column is None:
        _require_household_rows(table, households.max() > 1)
    if column == "weight" and sample_size is None:
        sample_size = counts.sum() ** 2 / (counts @ counts)
    if sample_size is not None:
        return households * sample_size / counts.sum(), True
    whole_city = abs(counts.sum() / data.counts.sum() - 1) <= SAME_TOTAL
    return households, column is None or bool((counts % 1 == 0).all() and not whole_city)


def _require_household_rows(table: Table, cells_repeat: bool) -> None:
    """Counts under another name must not pass for one household a row."""
    for other in table.others("agent", "zone", "type"):
        if not cells_repeat or get_close_matches(column_key(other), ("count", "weight"), cutoff=0.8):
            raise table.error(
                None,
                f"there is no column 'count', but there is '{other}'. Rename the column that holds counts "
                "to 'count' or survey weights to 'weight'; or remove it if each row is one household.",
            )


def _unrepresentative(seen: Array, data: LandData, is_sample: bool) -> list[str]:
    live = data.counts > 0
    seen, expected = seen[live], data.counts[live] * seen.sum() / data.counts.sum()
    by_chance = is_sample and chdtrc(max(len(seen) - 1, 1), ((seen - expected) ** 2 / expected).sum()) > 1e-4
    if by_chance or np.allclose(seen, expected, rtol=0.01, atol=0):
        return []
    worst = int(np.argmax(np.abs(seen - expected) / np.sqrt(expected)))
    return [
        f"The observed clusters are not in the model's proportions: '{data.agents[live][worst]}' has "
        f"{amount(seen[worst])} where {amount(expected[worst])} are expected. Attributes, rents and supply "
        "assume a random sample. Correct the counts of agents, or give each household a weight."
    ]


def _rents(table: Table | None, data: LandData, layout: Layout) -> tuple[Array, Array]:
    shape = data.exists.shape
    if table is None:
        return np.full(shape, np.nan), np.zeros(shape)
    table.require("zone", "type", "rent")
    options, rents = _options(table, data), table.numbers("rent", default=np.nan)
    given = ~np.isnan(rents)
    _refuse(table, given & ~layout.active[options], "nobody in the model can rent OPTION.")
    rows = _summed(options, given, shape)
    return _summed(options, np.nan_to_num(rents), shape) / np.where(rows > 0, rows, np.nan), rows


def _new_units(
    tables: Mapping[str, Table], data: LandData, layout: Layout, let: Array | None
) -> Array | None:
    """From the best source there is. `let` are the households of each option, if all were counted."""
    if not layout.builds.any():
        return None
    if "supply" in tables:
        return _supply(tables["supply"], data, layout)
    if (units := _units(tables.get("rents"), data, layout)) is None:
        units = let
    return None if units is None else ((units - data.stock) * layout.buildable.any(axis=2))[..., None]


def _units(table: Table | None, data: LandData, layout: Layout) -> Array | None:
    if table is None or "units" not in table:
        return None
    options = _options(table, data)
    table.unique("zone", "type")
    units = _summed(options, table.numbers("units", minimum=0), data.exists.shape)
    building = layout.buildable.any(axis=2)
    total, needed = units[building].sum(), data.stock[building].sum() + layout.new_total
    if abs(total / needed - 1) > 10 * SAME_TOTAL:
        raise table.error(
            None,
            f"the units add up to {amount(total)} where the model has {amount(needed)}. Give the units of "
            "the whole city, or remove the column.",
        )
    return units


def _supply(table: Table, data: LandData, layout: Layout) -> Array:
    table.require("zone", "type", "new_units")
    options, new = _options(table, data), table.numbers("new_units", minimum=0)
    possible = layout.buildable if "supplier" in table else np.any(layout.buildable, axis=2)[..., None]
    supplier = table.positions("supplier", data.suppliers) if "supplier" in table else 0 * options[0]
    _refuse(table, (new > 0) & ~possible[*options, supplier], "the model cannot build OPTION.")
    if abs(new.sum() / layout.new_total - 1) > 10 * SAME_TOTAL:
        raise table.error(
            None,
            f"new_units add up to {amount(new.sum())}, but the agents need {amount(layout.new_total)} "
            "beyond its stock. Correct the counts or the stock, or remove this table.",
        )
    return _summed((*options, supplier), new, possible.shape)


def _attributes(table: Table | None, data: LandData) -> Array:
    names = data.attributes.names
    values = np.full((len(data.zones), len(names)), np.nan)
    if table is not None:
        table.require("zone")
        for other in table.others("zone", *names):
            known = f"Its own are {listing(list(names))}." if len(names) else "It has none."
            raise table.error(None, f"the model has no endogenous attribute '{other}'. {known}")
        zones = table.positions("zone", data.zones)
        table.unique("zone")
        for m, name in enumerate(names):
            values[zones, m] = table.numbers(name, default=np.nan)
    return values
