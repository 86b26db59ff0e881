"""Import of a mu-Land folder as a land model with the same bids.

mu-Land's bid of agent h for an option is a sum of terms, coefficient * X^p * Y^q, plus an adjustment and a
subsidy, and its auction weighs each bid by a cutoff. Here a term's factors that belong to the place become
an attribute, and the rest a taste for it. Any other term goes into `bids`, as does the cutoff's logarithm.

Columns count by position, as in mu-Land, but rows match by key. Arrays of bids are [option, agent].
"""

from __future__ import annotations

import math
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
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.market import data_of
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.tables import Files, column_key
from rbsm_opt.tables.reading import FileOptions, is_all_numbers
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import amount, counted, listing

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
REQUIRED = ("agents", "zones", "real_estates_zones", "demand", "supply", "bids_functions")
OPTIONS, TERMS, CUTOFFS = "real_estates_zones", "bids_functions", "demand_exogenous_cutoff"
HOMES = {"agent": "agents", "zone": "zones", "type": OPTIONS}  # the file that defines each key
SELECTED = ("agents", OPTIONS, "agents_zones", "zones")  # by X1 to X4, which are followed by the power
RESERVED = {"agent", "zone", "type", "count", "stock", "submarket", "income", "value"}  # by a model
TOLERANCE = 1e-9  # of the converted bids
ROUNDING = 1e-4  # totals this close are meant to be equal


@sparing_inputs
def import_muland(
    folder: str | PathLike[str], *, scale_stock: bool = False, decimal: str = ".", zones_by: str | None = None
) -> Import:
    """Convert a mu-Land model to a land market.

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

    Returns
    -------
    Import
        The model is its `market`, and its `save` writes a model folder.
    """
    source, started = MulandFolder(folder, decimal, zones_by), perf_counter()
    counts, stock = source.counts(), source.stock()
    for agent in np.flatnonzero(~source.own_market.any(axis=0) & (counts > 0)).tolist():
        cause = f"no option is in market {source.agent_market[agent]}"
        raise source.error("agents", agent, f"{cause}. Correct it, or add options.")
    weights = source.by_option(CUTOFFS, minimum=0, maximum=1) if CUTOFFS in source.tables else 1.0
    bidding = source.own_market & (weights > 0)  # and not where the row is missing
    terms = Terms(source, bidding)
    added = np.nan_to_num(source.by_option("bids_adjustments")) + np.log(np.where(bidding, weights, 1.0))
    subsidies = np.nan_to_num(source.by_option("subsidies"))
    market = LandMarket(
        **_places_and_agents(source, terms, counts, stock),
        bids=_cells(source, bidding, terms.bids + added),
        subsidies=_cells(source, bidding, subsidies),
        barred=_cells(source, source.own_market & ~bidding),
    )
    market, submarkets, imbalances = _balanced(source, market, scale_stock)
    residual = _checked(source, market, bidding, terms.total + added + subsidies)
    warnings = [*_by_position(source, counts, stock), *terms.warnings, *_not_carried(source), *imbalances]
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
        return Overview(
            f"Imported {counted(len(data.agents), 'cluster')}, {counted(data.exists.sum(), 'option')} in "
            f"{counted(len(data.zones), 'zone')} and {counted(self._terms, 'bid term')}, with "
            f"{counted(len(self.warnings), 'warning')}",
            notes=[
                f"Market {name}: {counted(demand, 'agent')}, {amount(stock)} in stock ({outcome})."
                for name, _, demand, stock, outcome in self.markets.itertuples(index=False)
            ],
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.market.tables

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), "kind": "land", "markets": self.markets.to_dict("records")}

    def files(self) -> dict[str, Any]:
        return {"summary.json": self.summary(), **self.market.files()}


class MulandFolder:
    """A mu-Land folder, or its `input` folder. Agents, zones and options are in the order of their files."""

    def __init__(self, folder: str | PathLike[str], decimal: str, zones_by: str | None) -> None:
        if zones_by not in (None, "key", "position"):
            raise InputError(f"zones_by is {zones_by!r}. Give 'key' or 'position'.")
        if not isinstance(folder, str | PathLike):
            raise InputError(f"The folder is a {type(folder).__name__}. Give the path of a mu-Land folder.")
        self.zones_by = zones_by
        self.path = Path(folder, "input") if Path(folder, "input").is_dir() else Path(folder)
        files = Files(self.path, FileOptions.checked({"decimal": decimal, "as_is": True}, "import-muland"))
        files.only(*COLUMNS)
        found = {file: files.table(file) if file in REQUIRED else files.optional(file) for file in COLUMNS}
        self.tables = {file: table for file, table in found.items() if table is not None}
        for file, table in self.tables.items():
            if is_all_numbers(table.columns):
                raise table.error(None, "the first row holds numbers. Add a header; its names are free.")
            if len(table.columns) < len(COLUMNS[file]):
                cause = f"it needs {len(COLUMNS[file])} columns: {', '.join(COLUMNS[file])}"
                raise table.error(None, f"{cause}. Add the missing ones, separated by semicolons.")
            if file in HOMES.values() and not len(table):
                raise table.error(None, f"the table has no rows. Add a row for each {COLUMNS[file][0]}.")
        self.keys = {key: self.labels(file, key).unique() for key, file in HOMES.items()}
        self.agents, self.zones, self.types = self.keys.values()
        for file in ("agents", "zones"):
            self.positions(file)  # which refuses a repeated one
        self.option_type, self.option_zone = self.positions(OPTIONS)
        self.unlisted = np.isnan(self.grid(OPTIONS))  # [type, zone]
        self.agent_market = self.labels("agents", "market")
        self.option_market = self.labels(OPTIONS, "market")
        self.own_market = self.option_market.to_numpy()[:, None] == self.agent_market.to_numpy()

    def error(self, file: str, row: int | np.integer, message: str) -> InputError:
        return self.tables[file].error(int(row), message)

    def numbers(self, file: str, column: str | int, **limits: Any) -> Array:
        """One of `COLUMNS`, or any column by its position from 0."""
        position = COLUMNS[file].index(column) if isinstance(column, str) else column
        try:
            return self.tables[file].numbers(self.tables[file].columns[position], **limits)
        except InputError as error:
            if "decimal" not in str(error):
                raise
            raise InputError(f"{error} The setting is --decimal, for all files: . or ,") from None

    def labels(self, file: str, column: str) -> pd.Index:
        """Identifiers as text: 1.00 is '1'."""
        codes, distinct = pd.factorize(self.numbers(file, column, whole=True))
        return pd.Index([as_text(number) for number in distinct.tolist()], dtype=str)[codes]

    def positions(self, file: str) -> tuple[Positions, ...]:
        """For each key of the file, where its rows' labels stand. No two rows may agree in all."""
        labels = {key: self.labels(file, key) for key in COLUMNS[file] if key in HOMES}
        found = {key: self.keys[key].get_indexer(labels[key]) for key in labels}
        for key in found:
            for row in np.flatnonzero(found[key] < 0).tolist():
                cause = f"no {key} {labels[key][row]} in {HOMES[key]}.csv"
                raise self.error(file, row, f"{cause}. Add it there, or remove the row.")
        cells = np.ravel_multi_index(tuple(found.values()), [len(self.keys[key]) for key in found])
        for row in np.flatnonzero(pd.Index(cells).duplicated()).tolist():
            keys = ", ".join(f"{key} {labels[key][row]}" for key in labels)
            first = self.tables[file].place(int(np.argmax(cells == cells[row])))
            raise self.error(file, row, f"{keys} is already on {first}. Remove one of the two rows.")
        return tuple(found.values())

    def grid(self, file: str, column: str = "", **limits: Any) -> Array:
        """A column, by default the last of `COLUMNS`, laid out over the file's keys; nan without a row."""
        values = np.full([len(self.keys[key]) for key in COLUMNS[file] if key in HOMES], np.nan)
        if file in self.tables:
            values[self.positions(file)] = self.numbers(file, column or COLUMNS[file][-1], **limits)
        return values

    def by_option(self, file: str, **limits: Any) -> Array:
        """The values of a file over type and zone, [option], or with agents too, [option, agent]."""
        return self.grid(file, **limits)[..., self.option_type, self.option_zone].T

    def counts(self) -> Array:
        counts = self.grid("demand", minimum=0)
        for agent in self.agents[np.isnan(counts)]:
            raise self.tables["demand"].error(None, f"agent {agent} has no row. Add one; it may be 0.")
        return counts

    def stock(self) -> Array:
        stock = self.by_option("supply", minimum=0)
        for option in map(self.option, np.flatnonzero(np.isnan(stock))):
            raise self.tables["supply"].error(None, f"{option} has no row. Add one; it may be 0.")
        unlisted = self.unlisted[self.positions("supply")]
        for row in np.flatnonzero(unlisted & (self.numbers("supply", "units") > 0)):
            raise self.error("supply", row, f"{OPTIONS}.csv does not list this option. Add it there.")
        return stock

    def of_options(self, values: Array) -> Array:
        """Values [zone, ...] for each option. mu-Land deals the rows out to the zones in equal runs."""
        by_key = values[self.option_zone]
        if self.zones_by == "key":
            return by_key
        run, rest = divmod(len(by_key), len(values))
        by_position = np.repeat(values, run, axis=0)
        if not rest and (self.zones_by or np.array_equal(by_key, by_position, equal_nan=True)):
            return by_position
        remedy = "" if rest else ", or --zones-by position for mu-Land's bids"
        raise self.tables[OPTIONS].error(
            None,
            "the rows are not in the order of zones.csv, with equally many for each zone. mu-Land assumes "
            "that they are, and so gives options the attributes of other zones. Give --zones-by key for "
            f"those of each option's own zone{remedy}.",
        )

    def option(self, position: int | np.integer) -> str:
        kind, zone = self.types[self.option_type[position]], self.zones[self.option_zone[position]]
        return f"type {kind} in zone {zone}"


class Factor(NamedTuple):
    """A column of a file, raised to a power. Its values broadcast to [option, agent]."""

    file: str
    name: str
    values: Array


class Terms:
    """The rows of `bids_functions`, as tastes for attributes where they can be."""

    @np.errstate(all="ignore")
    def __init__(self, source: MulandFolder, bidding: Mask) -> None:
        """`bidding` says where a term needs a value."""
        self.source, self.names = source, _column_names(source)
        self.total = np.zeros(bidding.shape)  # of all terms
        self.bids = np.zeros(bidding.shape)  # of those that are no taste for an attribute
        self.attributes: dict[str, tuple[bool, Array]] = {}  # whether each is of zones, and [option]
        self.tastes: dict[str, Array] = {}  # [agent]
        markets, groups = source.labels(TERMS, "market"), source.labels(TERMS, "group")
        agent_groups, unmatched = source.labels("agents", "group"), []
        for row, coefficient in enumerate(source.numbers(TERMS, "coefficient")):
            agents = (source.agent_market == markets[row]) & (agent_groups == groups[row])
            if not agents.any():
                unmatched.append(f"market {markets[row]} group {groups[row]}")
                continue
            x, y = self._factor(row, "X"), self._factor(row, "Y")
            if x is None and coefficient and source.numbers(TERMS, "Xp")[row]:
                raise source.error(TERMS, row, "X has an exponent but no selector. Select one, or write 0.")
            factors = [factor for factor in (x, y) if factor is not None]
            values = np.where(bidding & agents, coefficient * math.prod(f.values for f in factors), 0.0)
            for option, agent in np.argwhere(~np.isfinite(values)):
                term, bid = listing([factor.name for factor in factors]), source.option(option)
                cause = f"the term in {term} has no finite value for agent {source.agents[agent]} on {bid}"
                remedy = "Check the exponent, and that agents_zones.csv has the row if the term needs it."
                raise source.error(TERMS, row, f"{cause}. {remedy}")
            self._add(factors, coefficient * agents, values)
        self.used, self.warnings = len(markets) - len(unmatched), []
        if unmatched:
            self.warnings.append(
                f"{source.tables[TERMS].name}: {len(unmatched):,} of {counted(len(markets), 'bid term')} "
                "match no agent and are left out, as in mu-Land. They are for "
                f"{listing(list(dict.fromkeys(unmatched)))}; see column 3 of agents.csv."
            )

    def _add(self, factors: list[Factor], taste: Array, values: Array) -> None:
        """Factors of the agent go into the taste, and those of the place into the attribute."""
        self.total += values
        of_place = [factor for factor in factors if factor.file in ("zones", OPTIONS)]
        if not of_place or any(factor.file == "agents_zones" for factor in factors):
            self.bids += values
            return
        name = "*".join(factor.name for factor in of_place)
        taste = taste * math.prod(factor.values for factor in factors if factor.file == "agents")
        attribute = np.prod([factor.values[:, 0] for factor in of_place], axis=0)
        # A term is finite wherever somebody bids, so what is not finite here is of no bid.
        taste, attribute = (np.where(np.isfinite(part), part, 0.0) for part in (taste, attribute))
        self.attributes[name] = all(factor.file == "zones" for factor in of_place), attribute
        self.tastes[name] = self.tastes.get(name, 0.0) + taste

    def _factor(self, row: int, variable: str) -> Factor | None:
        """What the first of a variable's four selectors that is not 0 picks, raised to its power."""
        source = self.source
        selectors = [int(source.numbers(TERMS, variable + n, minimum=0, whole=True)[row]) for n in "1234"]
        if not any(selectors):
            return None
        file, selector = next(pair for pair in zip(SELECTED, selectors, strict=True) if pair[1])
        if file not in source.tables:
            raise source.error(TERMS, row, f"the term needs {file}.csv, which is missing. Add it.")
        headers = source.tables[file].columns
        if file == "agents_zones":
            column = 2 if selector == 3 else 3
            name, values = headers[column], source.of_options(source.grid(file, COLUMNS[file][column]).T)
        elif selector > len(headers):
            cause = f"the term selects column {selector} of {file}.csv, which has {len(headers)}"
            raise source.error(TERMS, row, f"{cause}. Selectors count from 1 and include the keys.")
        else:
            name, values = self.names[file][selector - 1], source.numbers(file, selector - 1)
            if file != "agents":
                values = (source.of_options(values) if file == "zones" else values)[:, None]
            if file == "zones" and source.zones_by == "position":  # so it may differ within a zone
                file, name = OPTIONS, f"{name}_by_position"
        power = float(source.numbers(TERMS, f"{variable}p")[row])
        return Factor(file, name if power == 1 else f"{name}^{as_text(power)}", values**power)


def _column_names(source: MulandFolder) -> dict[str, list[str]]:
    """The headers of the files of attributes, made distinct from each other and from a model's own."""
    names, taken = {file: list[str]() for file in ("zones", OPTIONS, "agents")}, set(RESERVED)
    for file in names:
        for name in source.tables[file].columns:
            while column_key(name) in taken:
                name = f"{name}_{file}"
            names[file].append(name)
            taken.add(column_key(name))
    return names


def _places_and_agents(source: MulandFolder, terms: Terms, counts: Array, stock: Array) -> dict[str, Any]:
    def attributes(file: str, first: int) -> dict[Any, Any]:
        """Every one is kept, whether a term uses it or not."""
        return dict(source.tables[file].frame().set_axis(terms.names[file], axis=1).iloc[:, first:].items())

    submarket = source.agent_market.where(source.agent_market.isin(source.option_market), "")
    agents = {"agent": source.agents, "count": counts, "submarket": submarket} | attributes("agents", 4)
    zones: dict[str, Any] = {"zone": source.zones} | attributes("zones", 1)
    places = {"zone": source.zones[source.option_zone], "type": source.types[source.option_type]}
    options: dict[str, Any] = {**places, "submarket": source.option_market, "stock": stock}
    options |= attributes(OPTIONS, 3)
    for name, (of_zones, values) in terms.attributes.items():
        if not of_zones:
            options.setdefault(name, values)
        elif name not in zones:
            zones[name] = np.zeros(len(source.zones))
            zones[name][source.option_zone] = values
    types = {"type": source.types}
    tables: dict[str, Any] = {"agents": agents, "zones": zones, "types": types, "options": options}
    if terms.tastes:
        tables["tastes"] = {"agent": source.agents, **terms.tastes}
    return {name: vouched(pd.DataFrame(columns)) for name, columns in tables.items()}


def _cells(source: MulandFolder, which: Mask, values: Array | None = None) -> pd.DataFrame | None:
    """A table of these cells, without those whose value is 0."""
    agents, options = np.nonzero(which.T if values is None else (which & (values != 0)).T)
    zones, types = source.zones[source.option_zone[options]], source.types[source.option_type[options]]
    table = pd.DataFrame({"agent": source.agents[agents], "zone": zones, "type": types})
    if values is not None:
        table["value"] = values[options, agents]
    return vouched(table) if len(table) else None


def _checked(source: MulandFolder, market: LandMarket, bidding: Mask, bids: Array) -> float:
    """The model as it will be read, against the terms added up one by one."""
    data, options = data_of(market), (source.option_zone, source.option_type)
    gaps = np.abs((data.bids + data.subsidies)[options] - bids)[bidding]
    residual = float(gaps.max(initial=0) / np.abs(bids[bidding]).max(initial=1))
    if not residual <= TOLERANCE:
        remedy = "Give the columns names without '*' or '^', and remove terms that cancel each other."
        raise InputError(f"{source.path}: the converted bids are {residual:.1e} from mu-Land's. {remedy}")
    return residual


def _balanced(
    source: MulandFolder, market: LandMarket, scale: bool
) -> tuple[LandMarket, pd.DataFrame, list[str]]:
    """mu-Land never compares stock with demand, and an equilibrium has to. Gives a row for each submarket.

    Stock is scaled to demand where they differ by rounding, or on request. Otherwise it is kept.
    """
    data, options = data_of(market), market.tables["options"]
    layout, rows, warnings, reserve = layout_of(data), [], [], None
    for n, shortage in enumerate(layout.shortage):  # which is 0 if they agree to ten digits
        agents = layout.submarket == n
        own = layout.option_submarket[source.option_zone, source.option_type] == n
        demand, stock = data.counts[agents].sum(), options.loc[own, "stock"].sum()
        name = source.agent_market[agents][0]
        gap = f"Market {name} has {stock:,.10g} units for {demand:,.10g} agents."
        if shortage == 0:
            outcome = "equal"
        elif stock > 0 and (scale or abs(shortage) <= ROUNDING * demand):
            outcome = "stock scaled"
            warnings.append(f"{gap} Its stock is multiplied by {demand / stock:.10g}, so that it can clear.")
        elif shortage > 0:
            outcome = "builds"
            warnings.append(
                f"{gap} The model builds the other {amount(shortage)}, at equal costs, as mu-Land has "
                "none. Add costs.csv, or import with --scale-stock to keep supply fixed."
            )
        else:
            outcome, reserve = "vacancies", 0.0
            warnings.append(
                f"{gap} The other {amount(-shortage)} stay vacant, at an assumed reserve_rent of 0, which "
                "sets the level of rents and no location. Import with --scale-stock to fill every unit."
            )
        if outcome in ("equal", "stock scaled"):
            options.loc[own, "stock"] *= demand / stock
        rows.append((name, listing(list(data.agents[agents]), most=20), demand, stock, outcome))
    table = pd.DataFrame(rows, columns=["market", "agents", "demand", "stock", "outcome"])
    return market.replace(options=vouched(options), reserve_rent=reserve), table, warnings


def _by_position(source: MulandFolder, counts: Array, stock: Array) -> Iterator[str]:
    """Warnings of values that stand in another row than their key does in the file that defines it."""
    for file, ours, noun, value, beside, claim in (
        ("supply", stock, "option", "stock", OPTIONS, "mu-Land pairs them by position, and so gives"),
        ("demand", counts, "agent", "count", "agents", "Pairing them by position would give"),
    ):
        if wrong := int((ours != source.numbers(file, COLUMNS[file][-1])[: len(ours)]).sum()):
            yield (
                f"{file}.csv does not have the rows of {beside}.csv in the same order. {claim} {wrong:,} of "
                f"{counted(len(ours), noun)} the wrong {value}. Here rows match by key, so results differ "
                "from mu-Land's."
            )
    for file, index in ("agents", source.agents), ("zones", source.zones):
        if list(index) != [str(n + 1) for n in range(len(index))]:
            yield (
                f"{file}.csv does not number its rows 1, 2, 3 and so on. Here rows match by key; wherever "
                "mu-Land takes a number for a position, its results differ."
            )


def _not_carried(source: MulandFolder) -> Iterator[str]:
    tables = source.tables
    files = [file for file in ("rent_functions", "rent_adjustments") if file in tables]
    if rents := [tables[file].name for file in files if source.numbers(file, 2).any()]:  # scale and amount
        yield (
            f"{listing(rents)}: not carried over. mu-Land's scale and additions change the rents it reports "
            "and no location; here a rent is the expected highest bid."
        )
    for file in ("bids_adjustments", "subsidies"):
        if idle := int(np.count_nonzero(np.nan_to_num(source.grid(file))[:, source.unlisted])):
            yield f"{tables[file].name}: no option exists for {counted(idle, 'value')}, so no bid changes."
    if CUTOFFS not in tables:
        yield f"{CUTOFFS}.csv is missing, so every agent may bid on all of its market."
    elif absent := int((np.isnan(source.by_option(CUTOFFS)) & source.own_market).sum()):
        yield f"{CUTOFFS}.csv has no row for {counted(absent, 'bid')}: barred, as in mu-Land."
