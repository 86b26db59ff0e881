"""The same households and tastes in a changed market."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.reading import summarised_settings
from rbsm_opt.tables import Settings

ByCategory: TypeAlias = Mapping[str, Any] | pd.Series
Change: TypeAlias = ByCategory | Callable[[pd.Series], Any]


def changed(
    data: RentalData,
    settings: dict[str, Any],
    extra_units: ByCategory | None,
    attributes: Mapping[str, Change] | None,
    income_factor: float,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The categories, without the rents observed before the change, and the settings."""
    values, table = data.values(), data.categories.frame()[[*data.categories.attributes, "count"]]
    factor = Settings.of({"income_factor": income_factor}, "what_if").number("income_factor", above=0)
    settings = summarised_settings(data, settings, values) | {"households": data.households}
    settings["income"]["scale"] = values["income.scale"] * factor

    extra = _by_category({} if extra_units is None else extra_units, table.index, "extra_units")
    for category in extra:
        if data.costs is not None and table.index.get_loc(category) in data.costs.category:
            raise extra.error(
                category, f"the supply of '{category}' is set by the table costs. Change it there."
            )
        table.loc[category, "count"] += extra.integer(category, minimum=1 - table.loc[category, "count"])
    for name, change in (attributes or {}).items():
        if name not in data.categories.attributes:
            raise InputError(
                f"There is no attribute '{name}'. {suggestion(name, data.categories.attributes)}"
            )
        new = _by_category(change(table[name].copy()) if callable(change) else change, table.index, name)
        table[name] = [new.value(category, old) for category, old in table[name].items()]
    return table, settings


def _by_category(given: ByCategory, index: pd.Index, name: str) -> Settings:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{name}: expected a dictionary or a Series by category, not {type(given).__name__}."
        )
    cells = Settings.of(dict(given.items()), name)
    for category in cells:
        if category not in index:
            raise cells.error(category, f"no category '{category}'. {suggestion(category, index)}")
    return cells
