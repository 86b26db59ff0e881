"""Import of a mu-Land folder as a land model with the same bids.

mu-Land's bid of agent h for an option is a sum of terms, coefficient * X^p * Y^q, plus an adjustment and a
subsidy, and its auction weighs each bid by a cutoff. Here a term's factors that belong to the place become
an attribute, and the rest a taste for it. Any other term goes into `bids`, as does the cutoff's logarithm.

Each row of `bids_functions` is such a term for a group of agents. X and Y take five columns each: four select
a column of `agents`, `real_estates_zones`, `agents_zones` or `zones`, and the fifth is the power. A variable
that selects none is 1.

Columns count by position, as in mu-Land, but rows match by key. A *bid* is an agent and an option of one
market, and arrays have a value for each.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.core.formats import as_text
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import InfeasibleError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.market import data_of
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.tables import Files, Table, column_key
from rbsm_opt.tables.reading import FileOptions, is_all_numbers
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import counted, listing

__all__ = ["Import", "import_muland"]

COLUMNS = {  # each file's leading columns, keys first
    "agents": ("agent", "market", "group"),
    "zones": ("zone",),
    "real_estates_zones": ("type", "zone", "market"),
    "demand": ("agent", "count"),
    "supply": ("type", "zone", "units"),
    "bids_functions": ("market", "group", "label", "coefficient", *(x + n for x in "XY" for n in "1234p")),
    "agents_zones": ("agent", "zone", "accessibility", "attractiveness"),
    "bids_adjustments": ("agent", "type", "zone", "amount"),
    "subsidies": ("agent", "type", "zone", "amount"),
    "demand_exogenous_cutoff": ("agent", "type", "zone", "weight"),
    "rent_functions": ("market", "label", "scale", "coefficient"),
    "rent_adjustments": ("type", "zone", "amount"),
}
REQUIRED = list(COLUMNS)[:6]
RULES = {"count": {"minimum": 0}, "units": {"minimum": 0}, "weight": {"minimum": 0, "maximum": 1}}
OPTIONS, TERMS, CUTOFFS = "real_estates_zones", "bids_functions", "demand_exogenous_cutoff"
HOMES = {"agent": "agents", "zone": "zones", "type": OPTIONS}  # the file that defines each key
SELECTED = ("agents", OPTIONS, "agents_zones", "zones")  # by X1 to X4, which are followed by the power
RESERVED = {"agent", "zone", "type", "count", "stock", "submarket", "income", "value"}  # by a model
GAPS = {  # how one between stock and demand is closed
    "stock scaled": "Its stock is scaled to them, so that it can clear.",
    "builds": "The rest are built, at equal costs. Add costs.csv, or fix supply with --scale-stock.",
    "vacancies": "The rest stay vacant, at an assumed reserve_rent of 0. --scale-stock would fill them all.",
}
TOLERANCE, ROUNDING = 1e-9, 1e-4  # of the converted bids, and of totals that are meant to be equal


@sparing_inputs
def import_muland(
    folder: str | PathLike[str], *, scale_stock: bool = False, decimal: str = ".", zones_by: str | None = None
) -> Import:
    """Convert a mu-Land model to a land market.

    It needs `agents`, `zones`, `real_estates_zones`, `demand`, `supply` and `bids_functions`. It also reads
    `agents_zones`, `bids_adjustments`, `subsidies` and `demand_exogenous_cutoff`, in which a weight of 0 or a
    missing row bars the bid. Columns count by position, under any header, and identifiers are whole numbers.
    A column whose name is taken gets its file's name as a suffix.

    Parameters
    ----------
    folder
        The mu-Land folder, or its `input` folder.
    scale_stock
        Scale each market's stock to its demand, however far apart they are.
    decimal
        The decimal mark: "," for files that a spreadsheet saved with decimal commas.
    zones_by
        Needed if the options are not in equal runs by zone, as mu-Land assumes. "key" gives each option the
        attributes of its own zone. "position" gives it those that mu-Land does, which go by its row.
        A zone's variable then becomes an attribute such as `GREEN_by_position`.

    Returns
    -------
    Import
        The model is its `market`, and its `save` writes a model folder.
    """
    source, started = MulandFolder(folder, decimal, zones_by), perf_counter()
    weights = source.lookup(CUTOFFS, source.bids, 0.0 if CUTOFFS in source.tables else 1.0)
    terms, bidding = Terms(source, weights > 0), weights > 0
    added = source.lookup("bids_adjustments", source.bids, 0.0) + np.log(np.where(bidding, weights, 1.0))
    subsidies, keys = source.lookup("subsidies", source.bids, 0.0), source.bids[["agent", "zone", "type"]]
    tables = _places_and_agents(source, terms) | {"barred": keys[~bidding]}
    for name, values in ("bids", terms.bids + added), ("subsidies", subsidies):
        tables[name] = keys.assign(value=values)[bidding & (values != 0)]
    given: dict[str, Any] = {name: vouched(table) for name, table in tables.items() if len(table)}
    market, submarkets, imbalances = _balanced(source, LandMarket(**given), scale_stock)
    residual = _checked(data_of(market), source.bids[bidding], (terms.total + added + subsidies)[bidding])
    warnings = [*_differences(source, terms), *imbalances]
    try:
        market.check()
    except InfeasibleError as error:
        warnings.append(f"The imported model has no equilibrium as it stands. {error}")
    run = Run("import", "none", 0, perf_counter() - started)
    return Import(market, submarkets, run, residual, tuple(warnings), terms.used)


@dataclass(frozen=True, eq=False, repr=False)
class Import(Result):
    """A mu-Land model as a land market. Made by `import_muland`. `save` writes a model folder.

    Attributes
    ----------
    market : LandMarket
        The imported model.
    markets : DataFrame
        A row for each `market` of mu-Land: its `agents`, its `demand` in agents, its `stock` in units, and
        the `outcome`, which says how a gap between the two is closed.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest gap between the model's bids and mu-Land's terms, relative to their size.
    warnings : tuple of str
        What to know before using the numbers.
    """

    market: LandMarket
    markets: pd.DataFrame
    run: Run
    residual: float
    warnings: tuple[str, ...]
    _terms: int

    def solve(self, formulation: str = "auto", **options: Any) -> LandResult:
        """The equilibrium of the imported model.

        Parameters
        ----------
        formulation, **options
            As in `LandMarket.solve`.

        Returns
        -------
        LandResult
        """
        return self.market.solve(formulation, **options)

    def overview(self) -> Overview:
        data = data_of(self.market)
        places = f"{counted(data.exists.sum(), 'option')} in {counted(len(data.zones), 'zone')}"
        parts = listing([counted(len(data.agents), "cluster"), places, counted(self._terms, "bid term")])
        line = "Market {market}: {demand:,.7g} agents, {stock:,.7g} in stock ({outcome})."
        notes = [line.format_map(row) for _, row in self.markets.iterrows()]
        return Overview(f"Imported {parts}, with {counted(len(self.warnings), 'warning')}", notes=notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.market.tables

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), "kind": "land", "markets": self.markets.to_dict("records")}

    def files(self) -> dict[str, Any]:
        return {"summary.json": self.summary(), **self.market.files()}


class MulandFolder(Files):
    """A mu-Land folder, or its `input` folder. `bids` has the keys of each bid, and its row in each home."""

    _where = "as an option of the import, as in --decimal ,"

    def __init__(self, folder: str | PathLike[str], decimal: str, zones_by: str | None) -> None:
        if zones_by not in (None, "key", "position"):
            raise InputError(f"zones_by is {zones_by!r}. Give 'key' or 'position'.")
        if not isinstance(folder, str | PathLike):
            raise InputError(f"The folder is a {type(folder).__name__}. Give the path of a mu-Land folder.")
        path = Path(folder, "input") if Path(folder, "input").is_dir() else Path(folder)
        super().__init__(path, FileOptions.checked({"decimal": decimal, "as_is": True}, "import-muland"))
        self.only(*COLUMNS)
        self.zones_by, self.tables, self.keys = zones_by, dict[str, Table](), dict[str, pd.DataFrame]()
        for file in COLUMNS:
            if (table := self.table(file) if file in REQUIRED else self.optional(file)) is not None:
                self._add(file, table)
        self.agents = self.keys["agents"].assign(market=self.whole("agents", "market"))
        self.options = self.keys[OPTIONS].assign(market=self.whole(OPTIONS, "market"))
        self.counts, self.stock = self._of_all("demand", self.agents), self._of_all("supply", self.options)
        self._refuse("supply", self.unlisted("supply"), f"{OPTIONS}.csv does not list this option. Add it.")
        homeless = ~self.agents["market"].isin(self.options["market"]) & (self.counts > 0)
        self._refuse("agents", homeless, "no option is in the agent's market. Correct it, or add options.")
        self.bids = self.agents.reset_index(names="agents").merge(self.options.reset_index(names=OPTIONS))

    def _add(self, file: str, table: Table) -> None:
        """Each key must be defined in its home, and no two rows may agree in all."""
        self.tables[file], columns = table, COLUMNS[file]
        if is_all_numbers(table.columns):
            raise table.error(None, "the first row holds numbers. Add a header; its names are free.")
        if len(table.columns) < len(columns) or (file in HOMES.values() and not len(table)):
            raise table.error(None, f"it needs rows of {listing(columns, 14)}. Separate them by semicolons.")
        self.keys[file] = keys = pd.DataFrame({key: self.whole(file, key) for key in columns if key in HOMES})
        for key, home in ((key, HOMES[key]) for key in columns if key in HOMES):
            unknown = ~keys[key].isin(self.keys[home][key])
            self._refuse(file, unknown, f"no {key} {{{key}}} in {home}.csv. Add it there, or remove the row.")
        self._refuse(file, keys.duplicated(), f"an earlier row has this {listing([*keys])}. Remove one.")

    def _refuse(self, file: str, faulty: Any, message: str) -> None:
        """The message may name the keys of the first faulty row, as in {zone}."""
        for row in np.flatnonzero(faulty).tolist():
            raise self.tables[file].error(row, message.format(**self.keys[file].iloc[row]))

    def _of_all(self, file: str, wanted: pd.DataFrame) -> Array:
        for row in np.flatnonzero(np.isnan(values := self.lookup(file, wanted))):
            raise self.tables[file].error(None, f"{_named(wanted, row)} has no row. Add one; it may be 0.")
        return values

    def numbers(self, file: str, column: str | int = "", **rules: Any) -> Array:
        """One of `COLUMNS`, by default the last, or any column by its position from 0."""
        column = COLUMNS[file][-1] if column == "" else column
        header = self.tables[file].columns[COLUMNS[file].index(column) if isinstance(column, str) else column]
        return self.tables[file].numbers(header, **RULES.get(str(column), rules))

    def whole(self, file: str, column: str) -> Array:
        return self.numbers(file, column, whole=True, minimum=-1e15, maximum=1e15).astype(np.int64)

    def lookup(self, file: str, wanted: pd.DataFrame, absent: float = np.nan, column: Any = "") -> Array:
        """The file's value for the keys in each row of `wanted`."""
        if file not in self.tables:
            return np.full(len(wanted), absent)
        found = wanted.merge(self.keys[file].assign(value=self.numbers(file, column)), "left")
        return found["value"].fillna(absent).to_numpy()

    def unlisted(self, file: str) -> Mask:
        """The rows that give a value to an option which does not exist."""
        return np.isnan(self.lookup(OPTIONS, self.keys[file])) & (self.numbers(file) != 0)

    def variable(self, file: str, column: int) -> Array:
        """A column's value in each bid. mu-Land deals the options out to the zones in equal runs."""
        if file in ("agents", OPTIONS):
            return self.numbers(file, column)[self.bids[file]]
        by_key, zones = self.lookup(file, self.bids, column=column), self.keys["zones"]["zone"].to_numpy()
        runs, rest = self.bids[OPTIONS] * len(zones) // len(self.options), len(self.options) % len(zones)
        dealt = self.lookup(file, self.bids.assign(zone=zones[runs]), column=column)
        agree = np.array_equal(by_key, dealt, equal_nan=True)
        if self.zones_by == "key" or (not rest and (self.zones_by or agree)):
            return dealt if self.zones_by == "position" else by_key
        cause = "the rows are not in the order of zones.csv, in equal runs, so mu-Land mixes up attributes"
        other = "" if rest else ", or --zones-by position for mu-Land's bids"
        remedy = f"Give --zones-by key for those of each option's own zone{other}."
        raise self.tables[OPTIONS].error(None, f"{cause}. {remedy}")


def _named(rows: pd.DataFrame, row: int | np.integer) -> str:
    return ", ".join(f"{key} {rows[key][row]}" for key in HOMES if key in rows)


class Factor(NamedTuple):
    """A column of a file, raised to a power, with a value for each bid."""

    file: str
    name: str
    values: Array


class Terms:
    """The rows of `bids_functions`. An agent's factors make a taste, and a place's an attribute."""

    @np.errstate(all="ignore")
    def __init__(self, source: MulandFolder, bidding: Mask) -> None:
        """`bidding` says where a term needs a value."""
        self.source, self.table, self.names = source, source.tables[TERMS], _column_names(source)
        self.total, self.bids = np.zeros((2, len(bidding)))  # of all terms, and of those that are no taste
        self.attributes, self.tastes, self.unmatched = dict[str, Array](), dict[str, Array](), list[str]()
        markets, groups = source.whole(TERMS, "market"), source.whole(TERMS, "group")
        agent_markets, agent_groups = source.whole("agents", "market"), source.whole("agents", "group")
        for row, coefficient in enumerate(source.numbers(TERMS, "coefficient")):
            if not (agents := (agent_markets == markets[row]) & (agent_groups == groups[row])).any():
                self.unmatched.append(f"market {markets[row]} group {groups[row]}")
                continue
            x, y, own = self._factor(row, "X"), self._factor(row, "Y"), agents[source.bids["agents"]]
            if not x and coefficient and source.numbers(TERMS, "Xp")[row]:
                raise self.table.error(row, "X has an exponent but no selector. Select one, or write 0.")
            values = np.where(bidding & own, coefficient * math.prod(factor.values for factor in x + y), 0.0)
            for bid in np.flatnonzero(~np.isfinite(values)):
                cause = f"the term has no finite value for {_named(source.bids, bid)}"
                raise self.table.error(row, f"{cause}. Check the exponent, and any row in agents_zones.")
            self._add(x + y, coefficient * own, values)
        self.used = len(markets) - len(self.unmatched)

    def _add(self, factors: list[Factor], taste: Array, values: Array) -> None:
        self.total += values
        of_place = [factor for factor in factors if factor.file in ("zones", OPTIONS)]
        if not of_place or any(factor.file == "agents_zones" for factor in factors):
            self.bids += values
            return
        name = "*".join(factor.name for factor in of_place)
        taste = taste * math.prod(factor.values for factor in factors if factor.file == "agents")
        self.attributes[name] = self._by_row(OPTIONS, math.prod(factor.values for factor in of_place))
        self.tastes[name] = self.tastes.get(name, 0.0) + self._by_row("agents", taste)

    def _by_row(self, file: str, values: Any) -> Array:
        """A term is finite wherever somebody bids, so what is not finite here is of no bid."""
        found = np.zeros(len(self.source.keys[file]))
        found[self.source.bids[file]] = np.where(np.isfinite(values), values, 0.0)
        return found

    def _factor(self, row: int, variable: str) -> list[Factor]:
        """What the first of a variable's four selectors that is not 0 picks, if there is one."""
        source = self.source
        selectors = [int(source.numbers(TERMS, variable + n, minimum=0, whole=True)[row]) for n in "1234"]
        if not any(selectors):
            return []
        file, selector = next(pair for pair in zip(SELECTED, selectors, strict=True) if pair[1])
        if file not in source.tables:
            raise self.table.error(row, f"the term needs {file}.csv, which is missing. Add it.")
        column = (2 if selector == 3 else 3) if file == "agents_zones" else selector - 1
        if column >= len(self.names[file]):
            cause = f"the term selects column {selector} of {file}.csv, which has {len(self.names[file])}"
            raise self.table.error(row, f"{cause}. Selectors count from 1 and include the keys.")
        name, power = self.names[file][column], source.numbers(TERMS, f"{variable}p")[row]
        if file == "zones" and source.zones_by == "position":  # so it may differ within a zone
            name += "_by_position"
        name += "" if power == 1 else f"^{as_text(power)}"
        return [Factor(file, name, source.variable(file, column) ** power)]


def _column_names(source: MulandFolder) -> dict[str, list[str]]:
    """The headers of the files of attributes, made distinct from each other and from a model's own."""
    names, taken = defaultdict[str, list[str]](list), set(RESERVED)
    for file in filter(source.tables.__contains__, ("zones", OPTIONS, "agents", "agents_zones")):
        for name in source.tables[file].columns:
            while column_key(name) in taken:
                name = f"{name}_{file}"
            names[file].append(name)
            taken.add(column_key(name))
    return names


def _places_and_agents(source: MulandFolder, terms: Terms) -> dict[str, pd.DataFrame]:
    """Every attribute is kept, whether a term uses it or not."""
    own = {file: source.tables[file].frame().set_axis(terms.names[file], axis=1) for file in HOMES.values()}
    zones, markets = source.keys["zones"].join(own["zones"].iloc[:, 1:]), source.agents["market"]
    submarket = markets.astype(str).where(markets.isin(source.options["market"]), "")
    agents = source.keys["agents"].assign(count=source.counts, submarket=submarket)
    options = source.options[["zone", "type"]].assign(submarket=source.options["market"], stock=source.stock)
    derived = {name: values for name, values in terms.attributes.items() if name not in zones}
    return {
        "agents": agents.join(own["agents"].iloc[:, 4:]),
        "zones": zones,
        "types": options[["type"]].drop_duplicates(),
        "options": options.join(own[OPTIONS].iloc[:, 3:]).assign(**derived),
        "tastes": source.keys["agents"].assign(**terms.tastes) if terms.tastes else pd.DataFrame(),
    }


def _cells(keys: pd.DataFrame, **labels: pd.Index) -> tuple[Array, ...]:
    """Where these rows lie in the model's arrays."""
    return tuple(known.astype(np.int64).get_indexer(pd.Index(keys[key])) for key, known in labels.items())


def _checked(data: LandData, keys: pd.DataFrame, bids: Array) -> float:
    """The model as it will be read, against the terms added up one by one."""
    cells = _cells(keys, zone=data.zones, type=data.types, agent=data.agents)
    residual = np.abs((data.bids + data.subsidies)[cells] - bids).max(initial=0) / np.abs(bids).max(initial=1)
    if not residual <= TOLERANCE:
        remedy = "Give the columns names without '*' or '^', and remove terms that cancel each other."
        raise InputError(f"The converted bids are {residual:.1e} from mu-Land's. {remedy}")
    return float(residual)


def _balanced(source: MulandFolder, market: LandMarket, scale: bool) -> tuple[LandMarket, Any, list[str]]:
    """mu-Land never compares stock with demand, and an equilibrium has to. Gives a row for each submarket.

    Stock is scaled to demand where they differ by rounding, or on request. Otherwise it is kept.
    """
    data, options = data_of(market), market.tables["options"]
    layout, rows, warnings = layout_of(data), [], []
    submarkets = layout.option_submarket[_cells(source.options, zone=data.zones, type=data.types)]
    for n, shortage in enumerate(layout.shortage):  # which is 0 if they agree to ten digits
        agents, own = layout.submarket == n, submarkets == n
        demand, stock = data.counts[agents].sum(), options.loc[own, "stock"].sum()
        name, outcome = source.agents["market"][agents].iloc[0], "builds" if shortage > 0 else "vacancies"
        if stock > 0 and (scale or abs(shortage) <= ROUNDING * demand):
            outcome = "stock scaled" if shortage else "equal"
            options.loc[own, "stock"] *= demand / stock
        if shortage:
            warnings.append(f"Market {name}: {stock:,.10g} units for {demand:,.10g} agents. {GAPS[outcome]}")
        rows.append((str(name), listing(list(data.agents[agents]), most=20), demand, stock, outcome))
    table = pd.DataFrame(rows, columns=["market", "agents", "demand", "stock", "outcome"])
    reserve = 0.0 if "vacancies" in set(table["outcome"]) else None
    return market.replace(options=vouched(options), reserve_rent=reserve), table, warnings


def _differences(source: MulandFolder, terms: Terms) -> Iterator[str]:
    """Warnings of what is left out, or read otherwise than in mu-Land."""
    tables, by_key = source.tables, "Here rows match by key, so results differ from mu-Land's."
    for file, ours, noun in ("supply", source.stock, "option"), ("demand", source.counts, "agent"):
        if wrong := int((ours != source.numbers(file)[: len(ours)]).sum()):
            harm = f"Pairing by position gives {wrong:,} of {counted(len(ours), noun)} the wrong {file}"
            yield f"{file}.csv does not have the {noun}s in their order. {harm}. {by_key}"
    for file in "agents", "zones":
        if (source.keys[file].iloc[:, 0] != source.keys[file].index + 1).any():
            yield f"{file}.csv does not number its rows 1, 2, 3 and so on, as mu-Land assumes. {by_key}"
    if unmatched := listing([*dict.fromkeys(terms.unmatched)]):
        cause = f"{len(terms.unmatched):,} of {counted(len(tables[TERMS]), 'bid term')} match no agent"
        yield f"{cause} and are left out, as in mu-Land. They are for {unmatched}; see agents.csv."
    for file in "rent_functions", "rent_adjustments":
        if file in tables and source.numbers(file, 2).any():  # its scale or amount
            yield f"{file}.csv: not carried over. It changes the rents that mu-Land reports, and no location."
    for file in "bids_adjustments", "subsidies":
        if file in tables and (idle := source.unlisted(file).sum()):
            yield f"{file}.csv: no option exists for {counted(idle, 'value')}, so no bid changes."
    if CUTOFFS not in tables:
        yield f"{CUTOFFS}.csv is missing, so every agent may bid on all of its market."
    elif absent := np.isnan(source.lookup(CUTOFFS, source.bids)).sum():
        yield f"{CUTOFFS}.csv has no row for {counted(absent, 'bid')}: barred, as in mu-Land."
