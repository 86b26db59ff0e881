"""From mu-Land's input to a land market with the same bids."""

from os import PathLike
from time import perf_counter

import numpy as np
import pandas as pd

from rbsm_opt.core import Run
from rbsm_opt.errors import InfeasibleError, InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.studies.muland import losses
from rbsm_opt.studies.muland.balance import balanced
from rbsm_opt.studies.muland.reading import Input
from rbsm_opt.studies.muland.result import Import
from rbsm_opt.studies.muland.terms import Terms, column_names, convert_terms

TOLERANCE = 1e-9


def import_muland(folder: str | PathLike[str], *, scale_stock: bool = False, decimal: str = ".") -> Import:
    """Convert a mu-Land folder, or its `input` folder; the model is the result's `market`.

    With `scale_stock`, each market's stock is scaled to its demand however far apart they are. `decimal`
    is "," for files that a spreadsheet saved with decimal commas.
    """
    source, started = Input(folder, decimal), perf_counter()
    counts = source.sheets["demand"].grid(1, source.agents, minimum=0)
    for agent in source.agents[np.isnan(counts)][:1]:
        raise source.sheets["demand"].table.error(None, f"agent {agent} has no row. Add one; it may be 0.")
    stock = source.by_option("supply", minimum=0)
    for option in np.flatnonzero(np.isnan(stock))[:1]:
        raise source.sheets["supply"].table.error(
            None, f"{source.option(option)} has no row. Add one; it may be 0."
        )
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
    balance = balanced(market, scale_stock)
    residual = _checked(source, balance.market, bidding, terms.total + added + subsidies)
    warnings = (
        *losses.by_position(source, counts, stock),
        *terms.warnings,
        *losses.not_carried(source, own_market),
        *balance.warnings,
        *_infeasibility(balance.market),
    )
    run = Run("import", "none", 0, perf_counter() - started)
    return Import(balance.market, balance.table, run, residual, warnings, terms.used)


def _places_and_agents(source: Input, terms: Terms, counts: Array, stock: Array) -> dict[str, pd.DataFrame]:
    """Every attribute column is kept, whether a term uses it or not."""
    submarket = source.agent_market.where(source.agent_market.isin(source.option_market), "")
    agents = {"agent": source.agents, "count": counts, "submarket": submarket}
    zones = {"zone": source.zones}
    options = {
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
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}


def _cells(source: Input, which: Mask, values: Array | None = None) -> pd.DataFrame | None:
    """A table of these cells [option, agent], without those whose value is 0."""
    agents, options = np.nonzero(which.T if values is None else (which & (values != 0)).T)
    table = {
        "agent": source.agents[agents],
        "zone": source.zones[source.option_zone[options]],
        "type": source.types[source.option_type[options]],
        **({} if values is None else {"value": values[options, agents]}),
    }
    return pd.DataFrame(table) if len(agents) else None


def _checked(source: Input, market: LandMarket, bidding: Mask, bids: Array) -> float:
    """The model as it will be read, against the terms added up one by one."""
    data, options = market._data, (source.option_zone, source.option_type)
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
