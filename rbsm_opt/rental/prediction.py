"""Rents for listings that a market has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.rental.combinations import Combinations
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.hedonic import Dwellings, rents_at
from rbsm_opt.rental.parameters import Array
from rbsm_opt.tables import Table, column_key, read_table
from rbsm_opt.tables.layout import refuse_summaries
from rbsm_opt.words import counted, names

if TYPE_CHECKING:
    from rbsm_opt.rental.result import RentalResult

Source: TypeAlias = pd.DataFrame | Table | str | PathLike[str]

ABOVE, BELOW = "better than the best category", "worse than the worst category"
_ADDED = ("predicted_rent", "caveat")


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """The rents that a market's equilibrium gives to listings. Made by `predict`.

    Attributes
    ----------
    run, residual
        Those of the checked equilibrium whose rents are interpolated.
    warnings : tuple of str
        For each cause, how many listings get no rent.
    """

    run: Run
    residual: float
    warnings: tuple[str, ...]
    _table: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """The listings in their order, with `predicted_rent` and any `caveat` to it."""
        return self._table.copy()

    @property
    def rents(self) -> pd.Series:
        """`predicted_rent`, with the index of the listings. NaN where the model gives none."""
        return self._table["predicted_rent"].copy()

    def _counts(self) -> dict[str, int]:
        beyond = self._table["caveat"].str.contains(f"{ABOVE}|{BELOW}")
        return {
            "listings": len(beyond),
            "predicted": int(self.rents.count()),
            "extrapolated": int(beyond.sum()),
        }

    def overview(self) -> Overview:
        counts, rents = self._counts(), self.rents
        return Overview(
            f"Rents predicted for {counts['predicted']:,} of {counted(counts['listings'], 'listing')}",
            f"{self.run.formulation}, {self.run.seconds:.2g} s",
            f"They run from {rents.min():,.2f} to {rents.max():,.2f}.",
            [f"Extrapolated beyond the best or the worst category: {counts['extrapolated']:,}."],
            self._table[list(_ADDED)].to_string(max_rows=12, na_rep="-", float_format="{:,.2f}".format),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        named = any(self._table.index.names) and not set(self._table.index.names) & set(self._table)
        return {"predictions": self._table.reset_index(drop=not named)}

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), "kind": "rental", **self._counts()}


def predict(equilibrium: RentalResult, data: RentalData, source: Source) -> Prediction:
    started = perf_counter()
    table, frame = _read(
        source, [name for name in data.categories.attributes if data.categories.has_labels(name)]
    )
    rents, caveats = _rents(equilibrium, data, table)
    if caveats.withheld.all():
        first = caveats.warnings[0] if len(table) else "Add a row for each dwelling."
        raise table.error(None, f"no listing gets a rent. {first}")
    return Prediction(
        replace(equilibrium.run, seconds=equilibrium.run.seconds + perf_counter() - started),
        equilibrium.residual,
        (*equilibrium.warnings, *caveats.warnings),
        frame.assign(predicted_rent=np.where(caveats.withheld, np.nan, rents), caveat=caveats.texts),
    )


def best_guesses(equilibrium: RentalResult, listings: pd.DataFrame) -> Array:
    """Rents that are to be scored, even those that `predict` withholds: a score must count the hard cases."""
    return _rents(equilibrium, equilibrium._data, Table.of(listings, "listings"))[0]


def _rents(equilibrium: RentalResult, data: RentalData, table: Table) -> tuple[Array, _Caveats]:
    values = data.values()
    if data.groups:
        raise InputError(
            "Taste groups rank dwellings differently, so there is no one quality to read a rent off. Remove "
            "the table tastes, or add the dwellings as new categories with what_if."
        )
    let = equilibrium.occupancy["households"].to_numpy() > 0
    qualities, rents = equilibrium.quality.to_numpy()[let], equilibrium.rents.to_numpy()[let]
    if len(np.unique(qualities)) < 2:
        raise InputError(
            "The categories that are let do not differ in quality, so they do not show what quality costs. "
            "Give the market more categories, or attributes that count."
        )
    caveats = _Caveats(table)
    columns = _attributes(table, data, caveats)
    complete = ~caveats.withheld
    for term in data.terms:
        if term.offset is not None:
            edge, x = -term.sign * values[term.offset], columns[term.attribute]
            beyond = complete & (term.sign * (x - edge) < 0)
            caveats.withhold(beyond, f"{term.attribute}: beyond {edge + 0.0:g}, where its curve ends")
            columns[term.attribute] = np.where(beyond, edge, x)
    dwellings = Dwellings(data, columns)
    for name, codes in dwellings.codes.items():
        if len(unknown := pd.unique(columns[name][complete & (codes < 0)])):
            advice = suggestion(unknown[0], data.categories.label_shares(name).columns)
            caveats.withhold(
                complete & (codes < 0), f"{name}: not in the model", f" It lacks {names(unknown)}. {advice}"
            )

    with np.errstate(all="ignore"):
        unknown_effects, doubtful = Combinations(data, values).assess(dwellings, len(table))
        caveats.withhold(
            doubtful & ~caveats.withheld,
            "a combination of attributes that the model's dwellings do not determine",
            " Check that the attributes belong together.",
        )
        quality = np.where(complete, dwellings.quality(values)[0] + unknown_effects, np.nan)
        quality[~np.isfinite(quality)] = np.nan
        predicted = rents_at(quality, qualities, rents)
    near = np.abs(quality - np.clip(quality, qualities.min(), qualities.max())) <= np.ptp(qualities)
    caveats.withhold(
        ~near & ~caveats.withheld,
        "further from the categories than the best is from the worst",
        " Check that the attributes are in the model's units.",
    )
    caveats.add(~caveats.withheld & (quality > qualities.max() + 1e-9 * np.ptp(qualities)), ABOVE)
    caveats.add(~caveats.withheld & (quality < qualities.min() - 1e-9 * np.ptp(qualities)), BELOW)
    return predicted, caveats


def _read(source: Source, labels: list[str]) -> tuple[Table, pd.DataFrame]:
    """The listings as a table, and as they are to be handed back: without the columns of an earlier run."""
    if isinstance(source, pd.DataFrame):
        table, frame = None, source
    else:
        table = read_file(source) if isinstance(source, str | PathLike) else Table.of(source, "listings")
        frame = table.frame(labels)
    frame = frame.drop(columns=[name for name in frame if column_key(name) in _ADDED])
    if table is None:  # a table skips blank rows, so none may be blank
        table = Table.of(frame.assign(caveat="-"), "listings")
    return table, frame


def read_file(path: str | PathLike[str], where: str = "in a call to read_table", **options: Any) -> Table:
    """A table that lies outside any model folder. `where` says in errors where its options are given."""
    table = read_table(path, where=where, **options)
    refuse_summaries(table)
    return table


def _attributes(table: Table, data: RentalData, caveats: _Caveats) -> dict[str, Array]:
    table.require(*data.categories.attributes)
    columns = {}
    for name in data.categories.attributes:
        if data.categories.has_labels(name):
            columns[name] = table.labels(name, blank_ok=True)
        else:
            columns[name] = table.numbers(name, default=np.nan)
        caveats.withhold(pd.isna(columns[name]) | (columns[name] == ""), f"{name}: blank")
    return columns


class _Caveats:
    """What is to be said of each listing, and the warnings that sum it up."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.texts = np.full(len(table), "", object)
        self.withheld = np.zeros(len(table), bool)
        self.warnings: list[str] = []

    def add(self, rows: Array, text: str) -> None:
        self.texts[rows] = [f"{earlier}; {text}" if earlier else text for earlier in self.texts[rows]]

    def withhold(self, rows: Array, cause: str, advice: str = "") -> None:
        self.add(rows, text := f"{cause}, so no rent")
        self.withheld |= rows
        if rows.any():
            first = self._table.place(int(rows.argmax()))
            self.warnings.append(f"{counted(rows.sum(), 'listing')}, the first on {first}: {text}.{advice}")
