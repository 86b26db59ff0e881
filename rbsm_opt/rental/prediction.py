"""The quality and the rent of single dwellings, whether or not they fall in a category.

A dwelling's quality comes from its own attributes. Its rent lies on the straight line between the occupied
categories next above and below it in quality.

That rent is withheld where the market's dwellings do not determine it. If each neighbourhood lies in one
borough, rents show only the sum of their two effects, and say nothing of a neighbourhood in another borough.
With a row of X for each of the market's dwellings and a column for each term of quality, such *blind spots*
are the directions in which X does not vary. A quantity that an unsplit label determines is not noticed here,
but `fit` names it as not identified.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.rental.categories import PLUS, Categories
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import Equilibrium
from rbsm_opt.rental.schema import Array, Values
from rbsm_opt.tables import Table, column_key, read_table
from rbsm_opt.tables.layout import refuse_summaries
from rbsm_opt.words import counted, names

Source: TypeAlias = pd.DataFrame | Table | str | PathLike[str]

ABOVE, BELOW = "better than the best category", "worse than the worst category"
_ADDED = ("predicted_rent", "caveat")
_END = 0.25  # the part of the range of qualities whose mean slope carries on beyond it
_BATCH = 10_000  # dwellings at a time, since each has a column for every label


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """The rents that a market's equilibrium gives to listings. Made by `predict`.

    Attributes
    ----------
    run, residual
        Those of the checked equilibrium whose rents are interpolated.
    warnings : tuple of str
        For each cause, how many listings get no rent.
    table : pandas.DataFrame
        The listings in their order, with `predicted_rent` and any `caveat` to it.
    """

    run: Run
    residual: float
    warnings: tuple[str, ...]
    table: pd.DataFrame

    @property
    def rents(self) -> pd.Series:
        """`predicted_rent`, with the index of the listings. NaN where the model gives none."""
        return self.table["predicted_rent"].copy()

    def _counts(self) -> dict[str, int]:
        rents, beyond = self.rents, int(self.table["caveat"].str.contains(f"{ABOVE}|{BELOW}").sum())
        return {"listings": len(rents), "predicted": int(rents.count()), "extrapolated": beyond}

    def overview(self) -> Overview:
        counts, rents = self._counts(), self.rents
        return Overview(
            f"Rents predicted for {counts['predicted']:,} of {counted(counts['listings'], 'listing')}",
            f"{self.run.formulation}, {self.run.seconds:.2g} s",
            f"They run from {rents.min():,.2f} to {rents.max():,.2f}.",
            [f"Extrapolated beyond the best or the worst category: {counts['extrapolated']:,}."],
            self.table[list(_ADDED)].to_string(max_rows=12, na_rep="-", float_format="{:,.2f}".format),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        named = any(self.table.index.names) and not set(self.table.index.names) & set(self.table)
        return {"predictions": self.table.reset_index(drop=not named)}

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), "kind": "rental", **self._counts()}


def rents_at(quality: Array, qualities: Array, rents: Array) -> Array:
    """The rent at each `quality`, on straight lines between the categories' `qualities` and `rents`.

    Above the best category the line carries on with the mean slope of the top quarter of the range. Below the
    worst it starts with that of the bottom quarter, and falls by equal proportions, so it stays above 0.
    """
    order = np.argsort(qualities)
    qualities, rents = qualities[order], rents[order]
    worst, best = qualities[[0, -1]]
    found = np.interp(quality, qualities, rents)
    if (reach := _END * (best - worst)) > 0:
        low, high = np.interp([worst + reach, best - reach], qualities, rents)
        found += np.maximum(quality - best, 0.0) * (rents[-1] - high) / reach
        if rents[0] > 0:
            below = quality < worst
            found[below] *= np.exp((quality[below] - worst) * (low / rents[0] - 1) / reach)
    return found


def rent_curve(data: RentalData, found: Equilibrium) -> tuple[Array, Array]:
    """The qualities and the rents of the categories that are let."""
    if data.has_tastes:
        cause = "Taste groups rank dwellings differently, so there is no one quality to read a rent off"
        raise InputError(f"{cause}. Add the dwellings as new categories with what_if.")
    qualities = data.quality(data.values)[found.let > 0]
    if len(np.unique(qualities)) < 2:
        cause = "The categories that are let do not differ in quality, so they do not show what quality costs"
        raise InputError(f"{cause}. Give the market more categories, or attributes that count.")
    return qualities, found.rents[found.let > 0]


def blind_spots(data: RentalData, values: Values) -> tuple[Array, Array]:
    """The mean of X, and the changes in free coefficients (columns) that move all dwellings' quality alike.

    Quantities take part only if there are enough categories to show how they vary.
    """
    categories, counts, x = data.categories, data.categories.counts, data.shapes(values, data.x)
    centre, owners = np.average(x, axis=0, weights=counts), np.array([term.attribute for term in data.terms])
    moments = (x - centre).T * counts @ (x - centre)
    for a, b in product(categories.mixed, repeat=2):
        moments[np.ix_(owners == a, owners == b)] += _within(categories, a, b) + _within(categories, b, a).T
    labels, spans = np.isin(owners, list(categories.labels)), np.ptp(x, axis=0)
    enough = len(counts) > np.isin(owners, categories.mixed, invert=True).sum()
    used = (labels | enough) & [bool(data.parameters[term.coefficient].bounds) for term in data.terms]
    units = np.diag(1 / np.where(labels | (spans <= 1e-9 * abs(centre)), 1.0, spans))[:, used]
    variances, directions = np.linalg.eigh(units.T @ moments @ units / counts.sum())
    return centre, units @ directions[:, variances < 1e-12].round(9)


def _within(categories: Categories, a: str, b: str) -> Array:
    """How the labels of two attributes go together within categories, beyond chance; for one, half of it.

    The table `shares` has rows for both at once, such as 'borough + district' with 'Queens + Astoria'.
    Without them, or if they disagree with each attribute's own, as after an edit, the labels mix at random.
    """
    of_a, of_b, counts = categories.labels[a], categories.labels[b], categories.table["count"]
    if a == b:  # no dwelling has two labels of one attribute
        return (np.diag(counts @ of_a) - (of_a.T * counts @ of_a).to_numpy()) / 2
    rows = categories.shares[categories.shares["attribute"] == a + PLUS + b]
    stated = (rows["share"] * counts[rows["category"]].to_numpy()).groupby(rows["label"]).sum()
    pairs = stated.reindex([f"{x}{PLUS}{y}" for x in of_a for y in of_b], fill_value=0.0).to_numpy()
    by_chance = (of_a.T * counts.where(counts.index.isin(rows["category"]), 0) @ of_b).to_numpy()
    excess = pairs.reshape(by_chance.shape) - by_chance
    return excess * np.allclose(np.r_[excess.sum(axis=0), excess.sum(axis=1)], 0, atol=1e-6)


def read_file(path: str | PathLike[str], where: str = "in a call to read_table", **options: Any) -> Table:
    """A table that lies outside any model folder. `where` says in errors where its options are given."""
    table = read_table(path, where=where, **options)
    refuse_summaries(table)
    return table


@np.errstate(all="ignore")
def predict(data: RentalData, found: Equilibrium, source: Source) -> tuple[pd.DataFrame, list[str]]:
    """`Prediction.table`, without the columns of an earlier run, and the warnings."""
    (qualities, rents), labels = rent_curve(data, found), data.categories.labels
    if isinstance(source, pd.DataFrame):
        frame, table = source, Table.of(source.assign(caveat="-"), "listings")  # a blank row would be skipped
    else:
        table = read_file(source) if isinstance(source, str | PathLike) else Table.of(source, "listings")
        frame = table.frame(labels)
    table.require(*data.categories.attributes)
    if not len(table):
        raise table.error(None, "no listing gets a rent. Add a row for each dwelling.")
    rows = pd.DataFrame({name: table.labels(name, blank_ok=True) for name in labels}, range(len(table)))
    for name in (name for name in data.categories.attributes if name not in labels):
        rows[name] = table.numbers(name, default=np.nan)

    centre, blind = blind_spots(data, data.values)
    quality, unseen = np.zeros((2, len(rows)))
    for _, some in rows.groupby(rows.index // _BATCH):
        quality[some.index] = data.quality_at(data.values, x := data.design(some))[0]
        unseen[some.index] = np.abs((data.shapes(data.values, x) - centre) @ blind).sum(axis=1)
    beyond = (quality - np.clip(quality, qualities.min(), qualities.max())) / np.ptp(qualities)
    caveats, warnings = np.full(len(rows), "", object), []
    for doubtful, cause, advice in _doubts(data, rows, unseen, beyond):
        if (new := np.flatnonzero(doubtful & (caveats == ""))).size:
            caveats[new] = text = f"{cause}, so no rent"
            first = table.place(new[0])
            warnings.append(f"{counted(len(new), 'listing')}, the first on {first}: {text}.{advice}")
    if not (priced := caveats == "").any():
        raise table.error(None, f"no listing gets a rent. {warnings[0]}")
    caveats[priced & (beyond > 1e-9)], caveats[priced & (beyond < -1e-9)] = ABOVE, BELOW
    frame = frame.drop(columns=[name for name in frame if column_key(name) in _ADDED])
    predicted = np.where(priced, rents_at(quality, qualities, rents), np.nan)
    return frame.assign(predicted_rent=predicted, caveat=caveats), warnings


def _doubts(data: RentalData, rows: pd.DataFrame, unseen: Array, beyond: Array) -> Iterator[Any]:
    """The rows that get no rent, the cause, and any advice. A row keeps its first cause."""
    for name in data.categories.attributes:
        yield rows[name].isna() | (rows[name] == ""), f"{name}: blank", ""
    for term in (term for term in data.terms if term.exponent):
        cause = f"{term.attribute}: beyond {0 - term.sign * data.values[term.offset]:g}, where its curve ends"
        yield term.base(data.values, rows[term.attribute]) < 0, cause, ""
    for name, known in data.categories.labels.items():
        if (lacking := ~rows[name].isin(["", *known])).any():
            unknown = rows[name][lacking].unique()
            advice = f" It lacks {names(unknown)}. {suggestion(unknown[0], known.columns)}"
            yield lacking, f"{name}: not in the model", advice
    cause = "a combination of attributes that the model's dwellings do not determine"
    yield unseen > 1e-4, cause, " Check that the attributes belong together."
    cause = "further from the categories than the best is from the worst"
    yield ~(np.abs(beyond) <= 1), cause, " Check that the attributes are in the model's units."
