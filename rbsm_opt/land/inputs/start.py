"""What a warm start takes from a folder of results."""

from dataclasses import dataclass
from os import PathLike
from typing import Protocol

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.tables import Files


class Start(Protocol):
    """A `LandResult`, or results read from a folder."""

    @property
    def levels(self) -> pd.Series: ...
    @property
    def attributes(self) -> pd.DataFrame: ...
    @property
    def shadow_prices(self) -> pd.Series: ...


@dataclass(frozen=True, eq=False)
class StoredStart:
    levels: pd.Series
    attributes: pd.DataFrame
    shadow_prices: pd.Series


def read_start(folder: str | PathLike[str]) -> StoredStart:
    files = Files(folder)
    if files.optional("bid_levels") is None:
        raise InputError(f"{folder}: there is no bid_levels.csv. Start from the results of a land model.")
    levels, attributes, prices = map(files.table, ("bid_levels", "attributes", "shadow_prices"))
    prices.unique("regulation", "zone")
    limits = pd.MultiIndex.from_arrays([prices.labels("regulation"), prices.labels("zone", blank_ok=True)])
    columns = {name: attributes.numbers(name, default=np.nan) for name in attributes.others("zone")}
    return StoredStart(
        pd.Series(levels.numbers("level", default=np.nan), levels.index("agent")),
        pd.DataFrame(columns, attributes.index("zone")),
        pd.Series(prices.lenient_numbers("shadow_price")[0], limits),
    )
