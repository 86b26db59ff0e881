"""mu-Land never compares stock with demand. An equilibrium has to."""

from dataclasses import dataclass

import pandas as pd

from rbsm_opt.land import LandMarket
from rbsm_opt.land.layout import layout_of
from rbsm_opt.words import amount, listing

ROUNDING = 1e-4  # totals this close are meant to be equal


@dataclass(frozen=True, eq=False)
class Balance:
    market: LandMarket
    table: pd.DataFrame  # for each set of agents that bid against each other
    warnings: list[str]


def balanced(market: LandMarket, scale_stock: bool) -> Balance:
    """Stock is scaled to demand where they differ by rounding, or on request. Otherwise it is kept."""
    data, tables = market._data, market.tables
    layout, options = layout_of(data), tables["options"]
    part = layout.option_submarket[
        data.zones.get_indexer(options["zone"]), data.types.get_indexer(options["type"])
    ]
    rows, warnings, changes = [], [], {}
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
    return Balance(market.replace(**changes) if changes else market, table, warnings)
