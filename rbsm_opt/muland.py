"""mu-Land's input files. Columns count by position, as in mu-Land; rows match by key."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.core.formats import as_text
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import InfeasibleError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.interface import Array, Mask, Positions, data_of, layout_of
from rbsm_opt.tables import Files, Table, column_key
from rbsm_opt.tables.reading import FileOptions, is_all_numbers
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import amount, counted, listing

__all__ = ["Import", "import_muland"]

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


# mu-Land's bid terms, coefficient * X^p * Y^q, as tastes for attributes where they can be.


SOURCES = ("agents", "real_estates_zones", "agents_zones", "zones")  # in the order of their selectors
RESERVED = {"agent", "zone", "type", "count", "stock", "submarket", "income", "value"}


@dataclass(frozen=True, eq=False)
class Factor:
    """A column raised to a power."""

    source: str
    name: str
    values: Array  # broadcasts to [option, agent]


@dataclass(eq=False)
class BidFunctions:
    total: Array  # [option, agent]: the sum of all terms
    bids: Array  # [option, agent]: the terms that vary by agent and place together, or by agent alone
    attributes: dict[str, Array] = field(default_factory=dict)  # [option]
    of_zones: set[str] = field(default_factory=set)  # the attributes that are the same for all types
    tastes: dict[str, Array] = field(default_factory=dict)  # [agent]
    used: int = 0
    warnings: list[str] = field(default_factory=list)


def column_names(source: MulandFolder) -> dict[tuple[str, int], str]:
    """Each column's header, made distinct from all others and from the names that a model reserves."""
    names, taken = {}, set(RESERVED)
    for file in ("zones", "real_estates_zones", "agents"):
        for column, name in enumerate(source.sheets[file].table.columns):
            while column_key(name) in taken:
                name = f"{name}_{file}"
            names[file, column] = name
            taken.add(column_key(name))
    return names


@np.errstate(all="ignore")
def convert_terms(source: MulandFolder, bidding: Mask) -> BidFunctions:
    """`bidding` [option, agent] says where a term needs a value."""
    sheet, names = source.sheets["bids_functions"], column_names(source)
    markets, groups, coefficients = sheet.labels(0), sheet.labels(1), sheet.numbers(3)
    agent_groups, unmatched = source.sheets["agents"].labels(2), []
    terms = BidFunctions(total=np.zeros(bidding.shape), bids=np.zeros(bidding.shape))
    for row, coefficient in enumerate(coefficients):
        agents = (source.agent_market == markets[row]) & (agent_groups == groups[row])
        if not agents.any():
            unmatched.append(row)
            continue
        x, y = (_factor(source, names, row, first) for first in (4, 9))
        if x is None and coefficient and sheet.numbers(8)[row]:
            raise sheet.table.error(row, "X has an exponent but no selector. Select a column, or write 0.")
        factors = [factor for factor in (x, y) if factor is not None]
        values = np.where(bidding & agents, coefficient * math.prod(f.values for f in factors), 0.0)
        for option, agent in np.argwhere(~np.isfinite(values))[:1]:
            raise sheet.table.error(
                row,
                f"the term in {listing([factor.name for factor in factors])} has no finite value for agent "
                f"{source.agents[agent]} on {source.option(option)}. Check the exponent, and that "
                "agents_zones.csv has the row if the term needs it.",
            )
        _add(terms, factors, coefficient * agents, values)
        terms.total += values
        terms.used += 1
    if unmatched:
        pairs = dict.fromkeys(f"market {markets[row]} group {groups[row]}" for row in unmatched)
        terms.warnings.append(
            f"{sheet.name}: {len(unmatched):,} of {counted(len(sheet), 'bid term')} match no agent and are "
            f"left out, as in mu-Land. They are for {listing(list(pairs))}; see column 3 of agents.csv."
        )
    return terms


def _add(terms: BidFunctions, factors: list[Factor], taste: Array, values: Array) -> None:
    """Factors of the agent go into the taste, and those of the place into the attribute."""
    of_place = [factor for factor in factors if factor.source in ("zones", "real_estates_zones")]
    if not of_place or any(factor.source == "agents_zones" for factor in factors):
        terms.bids += values
        return
    for factor in factors:
        if factor.source == "agents":
            taste = np.where(taste != 0, taste * factor.values, 0.0)
    name = "*".join(factor.name for factor in of_place)
    attribute = np.prod([factor.values[:, 0] for factor in of_place], axis=0)
    terms.attributes[name] = np.where(np.isfinite(attribute), attribute, 0.0)  # nobody bids with those
    terms.tastes[name] = terms.tastes.get(name, 0.0) + np.where(np.isfinite(taste), taste, 0.0)
    if all(factor.source == "zones" for factor in of_place):
        terms.of_zones.add(name)


def _factor(source: MulandFolder, names: dict[tuple[str, int], str], row: int, first: int) -> Factor | None:
    """What the first non-zero of four selectors picks, raised to the exponent that follows them."""
    sheet = source.sheets["bids_functions"]
    selectors = [int(sheet.numbers(first + k, minimum=0, whole=True)[row]) for k in range(4)]
    if not any(selectors):
        return None
    file, selector = next(pair for pair in zip(SOURCES, selectors, strict=True) if pair[1])
    if file not in source.sheets:
        raise sheet.table.error(row, f"the term needs {file}.csv, which is missing. Add it to the folder.")
    picked = source.sheets[file]
    if file == "agents_zones":
        column = 2 if selector == 3 else 3
        name, values = picked.table.columns[column], picked.grid(column, source.agents, source.zones)
        values = source.of_options(values.T)
    elif (file, selector - 1) not in names:
        raise sheet.table.error(
            row,
            f"the term selects column {selector} of {picked.name}, which has {len(picked.table.columns)}. "
            "Selectors count from 1 and include the keys.",
        )
    else:
        name, values = names[file, selector - 1], picked.numbers(selector - 1)
        if file != "agents":
            values = (source.of_options(values) if file == "zones" else values)[:, None]
        if file == "zones" and source.zones_by == "position":  # so it may differ within a zone
            file, name = "real_estates_zones", f"{name}_by_position"
    power = float(sheet.numbers(first + 4)[row])
    return Factor(file, name if power == 1 else f"{name}^{as_text(power)}", values**power)


# An imported model, with what the import found.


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


# From mu-Land's input to a land market with the same bids.


TOLERANCE = 1e-9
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
    own_market = source.option_market.to_numpy()[:, None] == source.agent_market.to_numpy()
    for agent in np.flatnonzero(~own_market.any(axis=0) & (counts > 0))[:1]:
        raise source.sheets["agents"].table.error(
            int(agent), f"no option is in market {source.agent_market[agent]}. Correct it, or add options."
        )
    weights = np.nan_to_num(
        source.by_option("demand_exogenous_cutoff", minimum=0, maximum=1),
        nan=float("demand_exogenous_cutoff" not in source.sheets),
    )
    bidding = own_market & (weights > 0)
    terms = convert_terms(source, bidding)
    added = np.nan_to_num(source.by_option("bids_adjustments")) + np.log(np.where(bidding, weights, 1.0))
    subsidies = np.nan_to_num(source.by_option("subsidies"))

    market = LandMarket(
        **_places_and_agents(source, terms, counts, stock),
        bids=_cells(source, bidding, terms.bids + added),
        subsidies=_cells(source, bidding, subsidies),
        barred=_cells(source, own_market & ~bidding),
    )
    market, submarkets, imbalances = _balanced(source, market, scale_stock)
    residual = _checked(source, market, bidding, terms.total + added + subsidies)
    warnings = (
        *_by_position(source, counts, stock),
        *terms.warnings,
        *_not_carried(source, own_market),
        *imbalances,
        *_infeasibility(market),
    )
    run = Run("import", "none", 0, perf_counter() - started)
    return Import(market, submarkets, run, residual, warnings, terms.used)


def _places_and_agents(
    source: MulandFolder, terms: BidFunctions, counts: Array, stock: Array
) -> dict[str, Any]:
    """Every attribute column is kept, whether a term uses it or not."""
    submarket = source.agent_market.where(source.agent_market.isin(source.option_market), "")
    agents: dict[str, Any] = {"agent": source.agents, "count": counts, "submarket": submarket}
    zones: dict[str, Any] = {"zone": source.zones}
    options: dict[str, Any] = {
        "zone": source.zones[source.option_zone],
        "type": source.types[source.option_type],
        "submarket": source.option_market,
        "stock": stock,
    }
    attributes = {"agents": (agents, 4), "zones": (zones, 1), "real_estates_zones": (options, 3)}
    frames = {file: source.sheets[file].table.frame() for file in attributes}
    for (file, column), name in column_names(source).items():
        table, first = attributes[file]
        if column >= first or name in terms.tastes:
            table[name] = frames[file].iloc[:, column].to_numpy()
    for name, values in terms.attributes.items():
        if name not in terms.of_zones:
            options.setdefault(name, values)
        elif name not in zones:
            zones[name] = np.zeros(len(source.zones))
            zones[name][source.option_zone] = values
    tables = {"agents": agents, "zones": zones, "types": {"type": source.types}, "options": options}
    if terms.tastes:
        tables["tastes"] = {"agent": source.agents, **terms.tastes}
    return {name: vouched(pd.DataFrame(columns)) for name, columns in tables.items()}


def _cells(source: MulandFolder, which: Mask, values: Array | None = None) -> pd.DataFrame | None:
    """A table of these cells [option, agent], without those whose value is 0."""
    agents, options = np.nonzero(which.T if values is None else (which & (values != 0)).T)
    table = {
        "agent": source.agents[agents],
        "zone": source.zones[source.option_zone[options]],
        "type": source.types[source.option_type[options]],
        **({} if values is None else {"value": values[options, agents]}),
    }
    return vouched(pd.DataFrame(table)) if len(agents) else None


def _checked(source: MulandFolder, market: LandMarket, bidding: Mask, bids: Array) -> float:
    """The model as it will be read, against the terms added up one by one."""
    data, options = data_of(market), (source.option_zone, source.option_type)
    gaps = np.abs((data.bids + data.subsidies)[options] - bids)[bidding]
    residual = float(gaps.max(initial=0) / np.abs(bids[bidding]).max(initial=1))
    if not residual <= TOLERANCE:
        raise InputError(
            f"{source.path}: the converted bids differ from mu-Land's by {residual:.1e}. "
            "Give the columns names without '*' or '^', and remove terms that cancel each other."
        )
    return residual


def _infeasibility(market: LandMarket) -> list[str]:
    try:
        market.check()
    except InfeasibleError as error:
        return [f"The imported model has no equilibrium as it stands. {error}"]
    return []


def _balanced(
    source: MulandFolder, market: LandMarket, scale_stock: bool
) -> tuple[LandMarket, pd.DataFrame, list[str]]:
    """mu-Land never compares stock with demand, and an equilibrium has to. Gives a row for each submarket.

    Stock is scaled to demand where they differ by rounding, or on request. Otherwise it is kept.
    """
    data, tables = data_of(market), market.tables
    layout, options = layout_of(data), tables["options"]
    part = layout.option_submarket[source.option_zone, source.option_type]
    rows, warnings, changes = [], [], dict[str, Any]()
    for n, shortage in enumerate(layout.shortage):
        agents = layout.submarket == n
        name, demand = tables["agents"]["submarket"][agents].iloc[0], data.counts[agents].sum()
        stock = options.loc[part == n, "stock"].sum()
        gap = f"Market {name} has {stock:,.10g} units for {demand:,.10g} agents."
        if shortage == 0:  # to ten digits; the rest are made to agree too
            outcome, changes["options"] = "equal", options
            options.loc[part == n, "stock"] *= demand / stock
        elif stock > 0 and (scale_stock or abs(shortage) <= ROUNDING * demand):
            outcome, changes["options"] = "stock scaled", options
            options.loc[part == n, "stock"] *= demand / stock
            warnings.append(f"{gap} Its stock is multiplied by {demand / stock:.10g}, so that it can clear.")
        elif shortage > 0:
            outcome = "builds"
            warnings.append(
                f"{gap} The model builds the other {amount(shortage)}, at equal costs, as mu-Land has "
                "none. Add costs.csv, or import with --scale-stock to keep supply fixed."
            )
        else:
            outcome = "vacancies"
            if data.reserve_rent is None:
                changes["reserve_rent"] = 0.0
            warnings.append(
                f"{gap} The other {amount(-shortage)} stay vacant, at an assumed reserve_rent of 0, which "
                "sets the level of rents and no location. Import with --scale-stock to fill every unit."
            )
        rows.append((name, listing(list(data.agents[agents]), most=20), demand, stock, outcome))
    table = pd.DataFrame(rows, columns=["market", "agents", "demand", "stock", "outcome"])
    return market.replace(**changes) if changes else market, table, warnings


def _by_position(source: MulandFolder, counts: Array, stock: Array) -> Iterator[str]:
    """Values that stand in another row than their key does in the file that defines it."""
    for name, ours, noun, beside, claim in (
        ("supply", stock, "option", "real_estates_zones", "mu-Land pairs them by position, and so gives"),
        ("demand", counts, "agent", "agents", "Pairing them by position would give"),
    ):
        theirs = source.sheets[name].numbers(len(COLUMNS[name]) - 1)[: len(ours)]
        if wrong := int((ours[: len(theirs)] != theirs).sum() + len(ours) - len(theirs)):
            yield (
                f"{name}.csv does not have the rows of {beside}.csv in the same order. {claim} {wrong:,} of "
                f"{counted(len(ours), noun)} the wrong {'stock' if name == 'supply' else 'count'}. Here rows "
                "match by key, so results differ from mu-Land's."
            )
    for name, index in (("agents", source.agents), ("zones", source.zones)):
        if list(index) != [str(n + 1) for n in range(len(index))]:
            yield (
                f"{name}.csv does not number its rows 1, 2, 3 and so on. Here rows match by key; wherever "
                "mu-Land takes a number for a position, its results differ."
            )


def _not_carried(source: MulandFolder, own_market: Mask) -> Iterator[str]:
    sheets = source.sheets
    rents = [
        sheets[name].name
        for name, column in (("rent_functions", 2), ("rent_adjustments", 2))
        if name in sheets and sheets[name].numbers(column).any()
    ]
    if rents:
        yield (
            f"{listing(rents)}: not carried over. mu-Land's scale and additions change the rents it reports "
            "and no location; here a rent is the expected highest bid."
        )
    for sheet in (sheets[name] for name in ("bids_adjustments", "subsidies") if name in sheets):
        values = np.nan_to_num(sheet.grid(3, source.agents, source.types, source.zones))
        if idle := int(np.count_nonzero(values[:, ~source.listed])):
            yield f"{sheet.name}: no option exists for {counted(idle, 'value')}, so no bid changes."
    if "demand_exogenous_cutoff" not in sheets:
        yield "demand_exogenous_cutoff.csv is missing, so every agent may bid on all of its market."
    elif absent := int((np.isnan(source.by_option("demand_exogenous_cutoff")) & own_market).sum()):
        yield f"demand_exogenous_cutoff.csv has no row for {counted(absent, 'bid')}: barred, as in mu-Land."
