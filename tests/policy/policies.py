"""Policies and yardsticks that the tests share."""

import numpy as np
import pandas as pd

FORMULATIONS = ["clearing", "reduced"]
FREE = {
    "maximize": "welfare",
    "subsidy": [{"by": ["agent", "zone", "type"], "bounds": [-3, 3]}],
    "construction_subsidy": [{"by": ["zone", "type"], "bounds": [-3, 3]}],
}
VOUCHERS = [{"name": "voucher", "agent": "poor", "by": "zone", "bounds": [0, 1]}]


def mixing(share, *others):
    rule = {"name": "mixing", "outcome": "share", "agent": "poor", "by": "zone", "at_least": share}
    return {"minimize": "outlay", "subsidy": VOUCHERS, "constraint": [rule, *others]}


def added(market, name, **row):
    """The market with one more row in a value table."""
    table = pd.concat([market.tables.get(name), pd.DataFrame([row])]).fillna("")
    keys = [key for key in table if key != "value"]
    return market.replace(**{name: table.groupby(keys, as_index=False).sum()})


def residents(result):
    """Zones by clusters, stayers included."""
    table = result.location.groupby(["zone", "agent"], sort=False).sum().unstack(sort=False)
    for row in result.market.tables.get("stayers", pd.DataFrame()).itertuples():
        table.loc[row.zone, row.agent] += row.value
    return table


def theil(table):
    def entropy(counts):
        shares = counts[counts > 0] / counts.sum()
        return -(shares * np.log(shares)).sum()

    within = sum(row.sum() * entropy(row) for row in table.to_numpy()) / table.to_numpy().sum()
    return 1 - within / entropy(table.to_numpy().sum(axis=0))
