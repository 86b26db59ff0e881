"""Arrays with the user's labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.inputs.reading import Reader


def by_option(data: LandData, values: Array) -> pd.DataFrame:
    """Zones down, types across."""
    return pd.DataFrame(values, index=data.zones, columns=data.types, copy=True)


def by_agent(data: LandData, values: Array, name: str) -> pd.Series:
    """A series over agent, zone and type, for the options that exist."""
    return _long(data, data.agents, values, name)


def by_supplier(data: LandData, values: Array, name: str) -> pd.Series:
    """A series over supplier, zone and type, for the options that exist."""
    return _long(data, data.suppliers, values, name)


def totals(
    reader: Reader, by: Sequence[str], located: Array, new: Array, vacant: Array, rents: Array
) -> pd.DataFrame:
    """A city's figures by groups. A column that types and agents share is taken from types."""
    zones, types = np.nonzero(reader.exists)
    keys, of_agents = {}, {}
    for column in by:
        homes = [name for name in ("zones", "types", "agents") if column in reader.tables[name]]
        try:
            group = reader.grouping(column, *homes[:1])
        except LookupError as problem:
            raise InputError(f"There is {problem}") from None
        if group.key == "agent":
            of_agents[column] = group.cells
        else:
            keys[column] = group.cells[zones if group.key == "zone" else types]
    agents, rent = located[zones, types], np.nan_to_num(rents[zones, types])
    if of_agents:
        keys = {column: cells.repeat(agents.shape[1]) for column, cells in keys.items()}
        keys |= {column: np.tile(cells, len(agents)) for column, cells in of_agents.items()}
        columns = {"agents": agents.ravel(), "rent": (agents * rent[:, None]).ravel()}
    else:
        let, empty = agents.sum(axis=1), vacant[zones, types]
        built = new[zones, types].sum(axis=1)
        columns = {
            "agents": let,
            "units": let + empty,
            "new_units": built,
            "vacant": empty,
            "rent": let * rent,
        }
    groups = [pd.Series(keys[column], name=column) for column in by] or np.zeros(len(zones), int)
    table = pd.DataFrame(columns).groupby(groups, sort=False).sum()
    return table.assign(rent=table["rent"] / table["agents"])


def _long(data: LandData, first: pd.Index, values: Array, name: str) -> pd.Series:
    zones, types = np.nonzero(data.exists)
    levels: Any = [first, data.zones, data.types]
    codes: Any = [
        np.arange(len(first)).repeat(len(zones)),
        np.tile(zones, len(first)),
        np.tile(types, len(first)),
    ]
    index = pd.MultiIndex(levels, codes, names=[first.name, "zone", "type"])
    return pd.Series(values[zones, types].T.ravel(), index, name=name)
