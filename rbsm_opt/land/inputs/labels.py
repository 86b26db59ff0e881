"""Arrays with the user's labels."""

from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.land.inputs.data import Array, LandData


def by_option(data: LandData, values: Array) -> pd.DataFrame:
    """Zones down, types across."""
    return pd.DataFrame(values, index=data.zones, columns=data.types, copy=True)


def by_agent(data: LandData, values: Array, name: str) -> pd.Series:
    """A series over agent, zone and type, for the options that exist."""
    return _long(data, data.agents, values, name)


def by_supplier(data: LandData, values: Array, name: str) -> pd.Series:
    """A series over supplier, zone and type, for the options that exist."""
    return _long(data, data.suppliers, values, name)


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
