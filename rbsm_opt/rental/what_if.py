"""The same households and tastes in a changed market."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.settings import Arguments
from rbsm_opt.tables import Table

ByCategory: TypeAlias = Mapping[str, Any] | pd.Series
Change: TypeAlias = ByCategory | Callable[[pd.Series], Any]


def changed_stock(
    data: RentalData,
    extra_units: ByCategory | None,
    attributes: Mapping[str, Change] | None,
    new_categories: pd.DataFrame | Table | None,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The tables `categories`, without the rents observed before the change, and `shares`."""
    categories = data.categories
    table, shares = replace(categories, means=None).frame(), categories.shares()
    extra = _by_category({} if extra_units is None else extra_units, table.index, "extra_units")
    counts = dict(zip(table.index, categories.counts.tolist(), strict=True))
    for category, units in Arguments.checked({"extra_units": extra}, "what_if").extra_units.items():
        if data.costs is not None and category in table.index[data.costs.category]:
            raise InputError(f"The supply of '{category}' is set by the table costs. Change it there.")
        if units < (least := 1 - counts[category]):
            raise InputError(f"extra_units: {category} is {units}. It must be at least {least}.")
        counts[category] += units
    table["count"] = list(counts.values())
    for name, change in (attributes or {}).items():
        if name not in categories.attributes:
            raise InputError(f"There is no attribute '{name}'. {suggestion(name, categories.attributes)}")
        if name in categories.mixed:
            raise InputError(
                f"Each category has a mix of '{name}', which the table shares gives. Change it there."
            )
        new = _by_category(change(table[name].copy()) if callable(change) else change, table.index, name)
        table[name] = [new.get(str(category), old) for category, old in table[name].items()]
    if new_categories is None:
        return table, shares
    added = _added(data, Table.of(new_categories, "new_categories"))
    if shares is not None:
        labels = (
            added[list(categories.mixed)]
            .reset_index()
            .melt("category", var_name="attribute", value_name="label")
        )
        shares = pd.concat([shares, labels.assign(share=1.0)], ignore_index=True)
    return pd.concat([table, added.filter(list(table))]), shares


def _added(data: RentalData, table: Table) -> pd.DataFrame:
    """Categories that the market lacks. Their labels must be ones whose effect it knows."""
    categories, index = data.categories, table.index("category")
    for row in index.isin(categories.index).nonzero()[0][:1]:
        raise table.error(row, f"the market already has '{index[row]}'. Rename it, or give it extra units.")
    columns = {"count": table.numbers("count", minimum=1, maximum=1e12, whole=True)}
    for name in categories.attributes:
        if categories.has_labels(name):
            known = categories.label_shares(name).columns
            columns[name] = known[table.positions(name, known)].to_numpy(object)
        else:
            columns[name] = table.numbers(name)
    return pd.DataFrame(columns, index)


def _by_category(given: ByCategory, index: pd.Index, name: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{name}: expected a dictionary or a Series by category, not {type(given).__name__}."
        )
    cells = {str(category): value for category, value in given.items() if value is not None}
    for category in (category for category in cells if category not in index):
        raise InputError(f"{name}: no category '{category}'. {suggestion(category, index)}")
    return cells
