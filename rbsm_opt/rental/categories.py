"""Categories of dwellings: their attributes, and the summary of their listed rents."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, permutations
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError
from rbsm_opt.rental.attributes import holds_labels
from rbsm_opt.rental.parameters import Array
from rbsm_opt.rental.settings import Attribute
from rbsm_opt.tables.schema import DeclaredTable

PLUS = " + "


@dataclass(frozen=True)
class Categories:
    """Arrays by category. An attribute holds numbers, labels as objects, or shares by label (columns)."""

    index: pd.Index
    counts: Array
    attributes: Mapping[str, Array]
    means: Array | None = None
    deviations: Array | None = None  # of a sample: the sum of squares is divided by count - 1
    mixed: Mapping[str, Array] = field(default_factory=dict)  # the labels of the attributes that hold shares
    pairs: pd.DataFrame | None = None  # rows of `shares` for two such attributes, as "borough + district"
    markups: Array | float = 0.0  # what landlords ask above the lowest rent

    def observed(self) -> tuple[Array, Array]:
        """The mean rents, and each category's sum of squares around its mean."""
        if self.means is None or self.deviations is None:
            raise InputError(
                "This market has no observed rents. Add the columns 'mean' and 'sd' to its categories, "
                "or give it listings."
            )
        return self.means, (self.counts - 1) * self.deviations**2

    def has_labels(self, name: str) -> bool:
        return name in self.mixed or self.attributes[name].dtype == object

    def label_shares(self, name: str) -> pd.DataFrame:
        """The share of each category's dwellings (rows) that has each label."""
        if name in self.mixed:
            return pd.DataFrame(self.attributes[name], self.index, self.mixed[name])
        return pd.get_dummies(self.series(self.attributes[name], name), dtype=float)

    def together(self, a: str, b: str, of_a: Sequence[Any], of_b: Sequence[Any]) -> tuple[Array, Array]:
        """Which categories have `pairs` of two attributes, and their dwellings with each two labels."""
        if self.pairs is None:
            return np.zeros(len(self.index), bool), np.zeros((len(of_a), len(of_b)))
        rows = self.pairs[self.pairs["attribute"] == a + PLUS + b]
        counts = rows["share"] * self.counts[self.index.get_indexer(pd.Index(rows["category"]))]
        found = counts.groupby(rows["label"]).sum()
        found = found.reindex([x + PLUS + y for x in of_a for y in of_b], fill_value=0.0)
        return self.index.isin(rows["category"]), found.to_numpy(float, copy=True).reshape(len(of_a), -1)

    def series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.index, name=name, copy=True)

    def frame(self) -> pd.DataFrame:
        """The table `categories`, indexed by category."""
        columns = {name: column for name, column in self.attributes.items() if name not in self.mixed}
        rents = {} if self.means is None else {"mean": self.means, "sd": self.deviations}
        asked = {"markup": self.markups} if np.any(self.markups) else {}
        return pd.DataFrame({**columns, "count": self.counts, **rents, **asked}, self.index, copy=True)

    def shares(self) -> pd.DataFrame | None:
        """The table `shares`, if some category mixes labels."""
        tables = []
        for name, labels in self.mixed.items():
            rows, columns = np.nonzero(self.attributes[name])
            keys = {"category": self.index[rows], "attribute": name, "label": labels[columns]}
            tables.append(pd.DataFrame({**keys, "share": self.attributes[name][rows, columns]}))
        return pd.concat([*tables, self.pairs], ignore_index=True) if tables else None


def read_categories(
    table: DeclaredTable, attributes: Mapping[str, Attribute], shares: DeclaredTable | None
) -> Categories:
    """Summaries as the user gives them. Columns that no attribute names are ignored."""
    index, counts = table["category"], table["count"].astype(np.int64)
    listed = set() if shares is None else set(shares.labels("attribute"))
    columns, mixed = {}, {}
    for name, section in attributes.items():
        if shares is None or name not in listed:
            columns[name] = table.labels(name) if holds_labels(table, section, name) else table.numbers(name)
        elif name in table or section.model_fields_set - {"effects"}:
            raise section.error(
                None,
                f"{shares.name} gives the labels of '{name}', so it needs no column in {table.name} "
                "and no setting but effects. Remove those, or its rows.",
            )
        else:
            mixed[name], columns[name] = _read_shares(shares, name, index)
    pairs = None
    if shares is not None and len(mixed) > 1:
        pairs = pd.DataFrame({name: shares[name] for name in ("attribute", "label", "share")})
        pairs.insert(0, "category", index[shares.positions("category", index)])
        pairs = pairs[pairs["attribute"].isin(list(map(PLUS.join, permutations(mixed, 2))))]
    observed = "mean" in table or "sd" in table
    means, deviations = (table.required(name) if observed else None for name in ("mean", "sd"))
    return Categories(index, counts, columns, means, deviations, mixed, pairs, table["markup"])


def pair_shares(categories: Array, columns: Mapping[str, Array]) -> pd.DataFrame | None:
    """The `pairs` of listings that are in these categories and have these labels."""
    tables = [
        pd.DataFrame({"category": categories, "label": columns[a] + PLUS + columns[b]})
        .groupby("category", sort=False)["label"]
        .value_counts(normalize=True)
        .reset_index(name="share")
        .assign(attribute=a + PLUS + b)
        for a, b in combinations(columns, 2)
    ]
    return pd.concat(tables) if tables else None


def _read_shares(table: DeclaredTable, name: str, index: pd.Index) -> tuple[Array, Array]:
    own = table.labels("attribute") == name
    codes, labels = pd.factorize(table.labels("label")[own], sort=True)
    shares = np.zeros((len(index), len(labels)))
    shares[table.positions("category", index)[own], codes] = table["share"][own]
    for k in np.flatnonzero(np.abs(shares.sum(axis=1) - 1) > 1e-6)[:1]:
        raise table.error(
            None,
            f"the shares of {name} in '{index[k]}' add up to {shares[k].sum():g}. Make them add up to 1.",
        )
    return labels, shares
