"""What a warm start takes from a result."""

from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.tables import Files, column_key


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The three tables of a result from which all else follows."""

    levels: pd.Series
    attributes: pd.DataFrame
    shadow_prices: pd.Series

    @classmethod
    def of(cls, source: Any) -> "WarmStart":
        """From a land result, or the folder of one."""
        if isinstance(source, str | PathLike):
            return cls._read(source)
        if not all(hasattr(source, field.name) for field in fields(cls)):
            raise InputError(f"start is a {type(source).__name__}. Give a land result, or the folder of one.")
        return cls(source.levels, source.attributes, source.shadow_prices)

    @classmethod
    def _read(cls, folder: str | PathLike[str]) -> "WarmStart":
        files = Files(folder)
        if files.optional("bid_levels") is None:
            raise InputError(f"{folder}: there is no bid_levels.csv. Start from the results of a land model.")
        levels, attributes, prices = map(files.table, ("bid_levels", "attributes", "shadow_prices"))
        keys = ["regulation", "zone", *prices.others("regulation", "zone", "limit", "used", "shadow_price")]
        prices.unique(*keys)
        limits = pd.MultiIndex.from_arrays([prices.labels(key, blank_ok=True) for key in keys], names=keys)
        columns = {name: attributes.numbers(name, default=np.nan) for name in attributes.others("zone")}
        return cls(
            pd.Series(levels.numbers("level", default=np.nan), levels.index("agent")),
            pd.DataFrame(columns, attributes.index("zone")),
            pd.Series(prices.lenient_numbers("shadow_price")[0], limits),
        )

    def prices_of(self, limits: pd.MultiIndex) -> np.ndarray:
        """nan for a limit that the start lacks. Either may have columns for groups that the other has not."""

        def places(index: pd.Index) -> list[frozenset]:
            keys = [column_key(name) for name in index.names]
            return [frozenset(pair for pair in zip(keys, labels, strict=True) if pair[1]) for labels in index]

        known = dict(zip(places(self.shadow_prices.index), self.shadow_prices, strict=True))
        return np.array([known.get(place, np.nan) for place in places(limits)], float)

    def files(self) -> dict[str, pd.DataFrame]:
        return {
            "bid_levels.csv": self.levels.rename("level").rename_axis("agent").reset_index(),
            "attributes.csv": self.attributes.rename_axis(index="zone", columns=None).reset_index(),
            "shadow_prices.csv": self.shadow_prices.rename("shadow_price").reset_index(),
        }
