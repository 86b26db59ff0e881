"""mu-Land's input files. Columns count by position, as in mu-Land; rows match by key."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core.formats import as_text
from rbsm_opt.errors import InputError
from rbsm_opt.land.interface import Array, Positions
from rbsm_opt.tables import Files, Table
from rbsm_opt.tables.options import FileOptions
from rbsm_opt.tables.reading import is_all_numbers
from rbsm_opt.words import counted

# Each file's leading columns: keys first.
COLUMNS = {
    "agents": ("agent", "market", "group"),
    "zones": ("zone",),
    "real_estates_zones": ("type", "zone", "market"),
    "demand": ("agent", "count"),
    "supply": ("type", "zone", "units"),
    "agents_zones": ("agent", "zone", "accessibility", "attractiveness"),
    "bids_adjustments": ("agent", "type", "zone", "amount"),
    "subsidies": ("agent", "type", "zone", "amount"),
    "demand_exogenous_cutoff": ("agent", "type", "zone", "weight"),
    "bids_functions": (
        *("market", "group", "label", "coefficient"),
        *(
            f"{of} of {x}"
            for x in "XY"
            for of in ("agent column", "option column", "access column", "zone column", "exponent")
        ),
    ),
    "rent_functions": ("market", "label", "scale", "coefficient"),
    "rent_adjustments": ("type", "zone", "amount"),
}
REQUIRED = ("agents", "zones", "real_estates_zones", "demand", "supply", "bids_functions")


class Sheet:
    """A table whose columns are known by position, from 0."""

    def __init__(self, table: Table, expected: Sequence[str]) -> None:
        self.table, self.name = table, table.name
        if is_all_numbers(table.columns):
            raise table.error(None, "the first row holds numbers. Add a header; its names are free.")
        if len(table.columns) < len(expected):
            raise table.error(
                None,
                f"it has {counted(len(table.columns), 'column')}, and needs at least {len(expected)}: "
                f"{', '.join(expected)}. Add the missing ones, separated by semicolons.",
            )

    def __len__(self) -> int:
        return len(self.table)

    def numbers(self, column: int, **limits: Any) -> Array:
        try:
            return self.table.numbers(self.table.columns[column], **limits)
        except InputError as error:
            if "decimal" not in str(error):
                raise
            raise InputError(f"{error} The setting is --decimal, for all files: . or ,") from None

    def labels(self, column: int) -> pd.Index:
        """Identifiers as text: 1.00 is '1'."""
        codes, distinct = pd.factorize(self.numbers(column, whole=True))
        return pd.Index([as_text(number) for number in distinct.tolist()], dtype=str)[codes]

    def positions(self, *known: pd.Index) -> tuple[Positions, ...]:
        """Where the keys in the first columns stand among `known`. No two rows may agree in all."""
        found = []
        for column, index in enumerate(known):
            labels = self.labels(column)
            found.append(index.get_indexer(labels))
            for row in np.flatnonzero(found[-1] < 0)[:1]:
                source = {"agent": "agents", "zone": "zones", "type": "real_estates_zones"}[str(index.name)]
                raise self.table.error(
                    int(row),
                    f"no {index.name} {labels[row]} in {source}.csv. Add it there, or remove the row.",
                )
        cells = np.ravel_multi_index(found, [len(index) for index in known])
        for row in np.flatnonzero(pd.Index(cells).duplicated())[:1]:
            keys = ", ".join(f"{index.name} {index[at[row]]}" for index, at in zip(known, found, strict=True))
            first = self.table.place(int(np.argmax(cells == cells[row])))
            raise self.table.error(int(row), f"{keys} is already on {first}. Remove one of the two rows.")
        return tuple(found)

    def grid(self, column: int, *known: pd.Index, **limits: Any) -> Array:
        """A column laid out over its keys; nan where there is no row."""
        values = np.full([len(index) for index in known], np.nan)
        values[self.positions(*known)] = self.numbers(column, **limits)
        return values


class MulandFolder:
    """A mu-Land folder, or its `input` folder. Agents, zones and options are in the order of their files."""

    def __init__(self, folder: str | PathLike[str], decimal: str = ".", zones_by: str | None = None) -> None:
        if zones_by not in (None, "key", "position"):
            raise InputError(f"zones_by is {zones_by!r}. Give 'key' or 'position'.")
        self.zones_by = zones_by
        if not isinstance(folder, str | PathLike):
            raise InputError(f"The folder is a {type(folder).__name__}. Give the path of a mu-Land folder.")
        self.path = Path(folder, "input") if Path(folder, "input").is_dir() else Path(folder)
        files = Files(self.path, FileOptions.checked({"decimal": decimal, "as_is": True}, "import-muland"))
        files.only(*COLUMNS)
        tables = {name: files.table(name) if name in REQUIRED else files.optional(name) for name in COLUMNS}
        self.sheets = {
            name: Sheet(table, COLUMNS[name]) for name, table in tables.items() if table is not None
        }
        self.agents = self._index("agents", "agent")
        self.zones = self._index("zones", "zone")
        self.types = self._index("real_estates_zones", "type")
        self.sheets["agents"].positions(self.agents)
        self.sheets["zones"].positions(self.zones)
        self.option_type, self.option_zone = self.sheets["real_estates_zones"].positions(
            self.types, self.zones
        )
        self.listed = np.zeros((len(self.types), len(self.zones)), bool)
        self.listed[self.option_type, self.option_zone] = True
        self.agent_market = self.sheets["agents"].labels(1)
        self.option_market = self.sheets["real_estates_zones"].labels(2)

    def _index(self, name: str, key: str) -> pd.Index:
        if not len(sheet := self.sheets[name]):
            raise sheet.table.error(None, f"the table has no rows. Add a row for each {key}.")
        return sheet.labels(0).unique().rename(key)

    def counts(self) -> Array:
        counts = self.sheets["demand"].grid(1, self.agents, minimum=0)
        for agent in self.agents[np.isnan(counts)][:1]:
            raise self.sheets["demand"].table.error(None, f"agent {agent} has no row. Add one; it may be 0.")
        return counts

    def stock(self) -> Array:
        sheet, stock = self.sheets["supply"], self.by_option("supply", minimum=0)
        for option in map(self.option, np.flatnonzero(np.isnan(stock))):
            raise sheet.table.error(None, f"{option} has no row. Add one; it may be 0.")
        unlisted = ~self.listed[sheet.positions(self.types, self.zones)]
        for row in np.flatnonzero(unlisted & (sheet.numbers(2) > 0)):
            raise sheet.table.error(
                int(row), "real_estates_zones.csv does not list this option. Add it there, or remove the row."
            )
        return stock

    def by_option(self, name: str, **limits: Any) -> Array:
        """The value of a file over type and zone, [option], or with agents too, [option, agent]."""
        keys = (
            (self.types, self.zones) if COLUMNS[name][0] == "type" else (self.agents, self.types, self.zones)
        )
        if name not in self.sheets:
            return np.full((len(self.option_type), len(self.agents))[: len(keys) - 1], np.nan)
        return self.sheets[name].grid(len(keys), *keys, **limits)[..., self.option_type, self.option_zone].T

    def of_options(self, values: Array) -> Array:
        """Values [zone, ...] for each option. mu-Land deals the rows out to the zones in equal runs."""
        by_key, sheet = values[self.option_zone], self.sheets["real_estates_zones"]
        if self.zones_by == "key":
            return by_key
        run, rest = divmod(len(by_key), len(values))
        by_position = np.repeat(values, run, axis=0)
        if not rest and (self.zones_by or np.array_equal(by_key, by_position, equal_nan=True)):
            return by_position
        remedy = "" if rest else ", or --zones-by position for mu-Land's bids"
        raise sheet.table.error(
            None,
            "the rows are not in the order of zones.csv, with equally many for each zone. mu-Land assumes "
            "that they are, and so gives options the attributes of other zones. Give --zones-by key for "
            f"those of each option's own zone{remedy}.",
        )

    def option(self, position: int | np.integer) -> str:
        kind, zone = self.types[self.option_type[position]], self.zones[self.option_zone[position]]
        return f"type {kind} in zone {zone}"
