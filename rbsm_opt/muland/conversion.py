"""From mu-Land's input to a land market with the same bids."""

from collections.abc import Iterator
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.core.sources import sparing_inputs
from rbsm_opt.errors import InfeasibleError, InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.interface import Array, Mask, data_of, layout_of
from rbsm_opt.muland.reading import COLUMNS, MulandFolder
from rbsm_opt.muland.result import Import
from rbsm_opt.muland.terms import BidFunctions, column_names, convert_terms
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import amount, counted, listing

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
