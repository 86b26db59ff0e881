"""The quality and the rent of single dwellings, whether or not they fall in a category.

A dwelling's quality comes from its own attributes. Its rent lies on the straight line between the occupied
categories next above and below it in quality.

That rent is withheld where the market's dwellings do not determine it. If each neighbourhood lies in one
borough, rents show only the sum of their two effects, and say nothing of a neighbourhood in another borough.
With a row of X for each of the market's dwellings and a column for each term of quality, a dwelling x is
determined if its leverage x'(X'X)^-1 x is small. The same moments X'X give the effect to expect of a label
that the market lacks.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.rental.categories import PLUS, Categories
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.equilibrium import Equilibrium
from rbsm_opt.rental.households import QualityTerm
from rbsm_opt.rental.schema import Array, Values
from rbsm_opt.tables import Table, column_key, read_table
from rbsm_opt.tables.layout import refuse_summaries
from rbsm_opt.words import counted, names

Source: TypeAlias = pd.DataFrame | Table | str | PathLike[str]

ABOVE, BELOW = "better than the best category", "worse than the worst category"
_ADDED = ("predicted_rent", "caveat")
_END = 0.25  # the part of the range of qualities whose mean slope carries on beyond it
_NONE = 1e-8  # so few dwellings count as none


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
        rents, beyond = self.rents, int(self._table["caveat"].str.contains(f"{ABOVE}|{BELOW}").sum())
        return {"listings": len(rents), "predicted": int(rents.count()), "extrapolated": beyond}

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


class Dwellings:
    """A market's attributes for some dwellings. A label that it lacks has the code -1, and no effect."""

    def __init__(self, data: RentalData, table: pd.DataFrame) -> None:
        self.size = len(table)
        self._labels = {name: shares.columns for name, shares in data.categories.labels.items()}
        self._curves = [term for term in data.terms if term.label is None]
        self._numbers = {term.attribute: table[term.attribute].to_numpy() for term in self._curves}
        self.codes = {name: known.get_indexer(pd.Index(table[name])) for name, known in self._labels.items()}

    def column(self, term: QualityTerm) -> Array:
        """A term's x for each dwelling."""
        if term.label is None:
            return self._numbers[term.attribute]
        code = self._labels[term.attribute].get_loc(term.label)
        return np.asarray(self.codes[term.attribute] == code, float)

    def quality(self, values: Values) -> Array:
        """h of each dwelling (columns), with a row for each trial of the values."""
        trials = max(np.size(value) for value in values.values())
        quality = np.zeros((trials, self.size))
        for term in self._curves:
            quality += term.quality(values, self.column(term))
        for name, labels in self._labels.items():  # looked up, since there may be thousands of labels
            effects = [np.broadcast_to(values[f"{name}.{label}"], (trials, 1)) for label in labels]
            quality += np.hstack([*effects, np.zeros((trials, 1))])[:, self.codes[name]]
        return quality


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


def expected(moments: Array, given: Array, wanted: Array) -> Array:
    """The weights on the columns `given` that predict those `wanted`, by least squares."""
    inverse = np.linalg.pinv(moments[np.ix_(given, given)], 1e-12, hermitian=True)
    return inverse @ moments[np.ix_(given, wanted)]


class Combinations:
    """X'X. X has a constant, then the labels, then the quantities if enough categories show how they vary."""

    def __init__(self, data: RentalData, values: Values) -> None:
        categories, self._values = data.categories, values
        labels = [term for term in data.terms if term.label is not None]
        enough = len(categories.index) > sum(term.attribute not in categories.mixed for term in data.terms)
        self._numbers = [term for term in data.terms if term.label is None and enough]
        terms = [*labels, *self._numbers]
        self._owner = np.array(["", *(term.attribute for term in terms)], object)
        self._is_label = np.arange(len(self._owner)) <= len(labels)
        self._free = np.array([True, *(bool(data.parameters[term.coefficient].bounds) for term in terms)])
        self._effects = np.array([0.0, *(values[term.coefficient] for term in terms)])
        x = np.column_stack([np.ones(len(categories.index)), *(t.shape(values, t.column) for t in terms)])
        self._origin, spans = np.where(self._is_label, 0.0, x.mean(axis=0)), np.ptp(x, axis=0)
        self._unit = np.where(self._is_label | (spans <= 1e-9 * np.abs(self._origin)), 1.0, spans)
        x = (x - self._origin) / self._unit

        # A category's shares make moments as if its labels mixed at random. These two loops correct that.
        self._moments = moments = x.T @ (categories.counts[:, None] * x)
        own = {name: np.flatnonzero(self._owner == name) for name in categories.mixed}
        for columns in own.values():  # no dwelling has two labels of one attribute
            moments[np.ix_(columns, columns)] = np.diag(moments[0, columns])
        for a, b in permutations(own, 2):
            excess = _beyond_chance(categories, a, b)
            moments[np.ix_(own[a], own[b])] += excess
            moments[np.ix_(own[b], own[a])] += excess.T

    def confounded(self) -> list[str]:
        """The attributes whose effects cannot be told apart, from that with the fewest terms."""
        owners = self._owner[1:][np.diag(self._inverse(self._free))[1:] > 1e-6 / _NONE]
        return sorted(dict.fromkeys(owners), key=lambda name: (self._owner == name).sum())

    def assess(self, dwellings: Dwellings) -> tuple[Array, Array]:
        """By dwelling: the mean effect of labels that the market lacks, and whether its quality is in doubt.

        The mean is over dwellings with its other labels. The leverage is at most 1 for labels that some
        dwelling has together. With the quantities it may be larger, but is vast only where rents are silent.
        """
        # A row of X is mostly zeros, so it is held as one cell for each attribute, and that cell's place.
        owners = np.array(["", *dwellings.codes, *(term.attribute for term in self._numbers)], object)
        codes, cells = np.zeros((dwellings.size, len(owners)), int), np.ones((dwellings.size, len(owners)))
        for n, own in enumerate(dwellings.codes.values(), 1):
            codes[:, n] = own
        for n, term in enumerate(self._numbers, 1 + len(dwellings.codes)):
            cells[:, n] = term.shape(self._values, dwellings.column(term))
        places = np.maximum(codes, 0) + [np.argmax(self._owner == name) for name in owners]
        cells = (cells - self._origin[places]) / self._unit[places]

        effects, doubtful = np.zeros(dwellings.size), np.zeros(dwellings.size, bool)
        for lacking in np.unique(codes < 0, axis=0):
            rows, wanted = ((codes < 0) == lacking).all(axis=1), np.isin(self._owner, owners[lacking])
            at, x, given = places[rows], cells[rows], self._is_label & ~wanted
            if wanted.any():
                weights = np.zeros(len(given))
                weights[given] = expected(self._moments, given, wanted) @ self._effects[wanted]
                effects[rows] = weights[at].sum(axis=1)
            for used, most in (given, 1.0001), (~wanted, 1e-4 / _NONE * (x**2).max(axis=1)):
                inverse = self._inverse(used & self._free)
                terms = (x[:, j] * (inverse[at[:, [j]], at] * x).sum(axis=1) for j in range(len(owners)))
                doubtful[rows] |= sum(terms) > most
        return effects, doubtful

    def _inverse(self, used: Array) -> Array:
        """Of the moments of these columns, with 0 for the others."""
        sizes, directions = np.linalg.eigh(self._moments[np.ix_(used, used)])
        inverse = np.zeros_like(self._moments)
        inverse[np.ix_(used, used)] = directions / np.maximum(sizes, _NONE) @ directions.T
        return inverse


def _beyond_chance(categories: Categories, a: str, b: str) -> Array:
    """The dwellings with each two labels of these attributes, by the table `shares`, less those by chance."""
    assert categories.shares is not None
    rows = categories.shares[categories.shares["attribute"] == a + PLUS + b]
    of_a, of_b, counts = categories.labels[a], categories.labels[b], categories.table["count"]
    stated = (rows["share"] * counts[rows["category"]].to_numpy()).groupby(rows["label"]).sum()
    pairs = stated.reindex([f"{x}{PLUS}{y}" for x in of_a for y in of_b], fill_value=0.0).to_numpy()
    by_chance = (of_a.T * counts.where(counts.index.isin(rows["category"]), 0) @ of_b).to_numpy()
    excess = pairs.reshape(by_chance.shape) - by_chance
    agrees = np.allclose(np.r_[excess.sum(axis=0), excess.sum(axis=1)], 0, atol=1e-6)
    return excess if agrees else np.zeros_like(excess)  # as when only one attribute's shares were edited


def predict(data: RentalData, found: Equilibrium, source: Source) -> tuple[pd.DataFrame, list[str]]:
    """`Prediction.table`, without the columns of an earlier run, and the warnings."""
    if isinstance(source, pd.DataFrame):
        frame = _without_predictions(source)
        table = Table.of(frame.assign(caveat="-"), "listings")  # a blank row would be skipped
    else:
        table = read_file(source) if isinstance(source, str | PathLike) else Table.of(source, "listings")
        frame = _without_predictions(table.frame(data.categories.labels))
    rents, caveats = best_guesses(data, found, table)
    if caveats.withheld.all():
        first = caveats.warnings[0] if len(table) else "Add a row for each dwelling."
        raise table.error(None, f"no listing gets a rent. {first}")
    rents[caveats.withheld] = np.nan
    return frame.assign(predicted_rent=rents, caveat=caveats.texts), caveats.warnings


def _without_predictions(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=[name for name in frame if column_key(name) in _ADDED])


def read_file(path: str | PathLike[str], where: str = "in a call to read_table", **options: Any) -> Table:
    """A table that lies outside any model folder. `where` says in errors where its options are given."""
    table = read_table(path, where=where, **options)
    refuse_summaries(table)
    return table


@np.errstate(all="ignore")
def best_guesses(data: RentalData, found: Equilibrium, table: Table) -> tuple[Array, _Caveats]:
    """Rents even where `predict` withholds them, since a score must count the hard cases."""
    if data.has_tastes:
        raise InputError(
            "Taste groups rank dwellings differently, so there is no one quality to read a rent off. Remove "
            "the table tastes, or add the dwellings as new categories with what_if."
        )
    qualities, rents = data.quality(data.values)[found.let > 0], found.rents[found.let > 0]
    if len(np.unique(qualities)) < 2:
        raise InputError(
            "The categories that are let do not differ in quality, so they do not show what quality costs. "
            "Give the market more categories, or attributes that count."
        )
    caveats = _Caveats(table)
    dwellings, complete = _read_dwellings(data, table, caveats)
    unknown_effects, doubtful = Combinations(data, data.values).assess(dwellings)
    cause = "a combination of attributes that the model's dwellings do not determine"
    caveats.withhold(doubtful & ~caveats.withheld, cause, " Check that the attributes belong together.")

    quality = dwellings.quality(data.values)[0] + unknown_effects
    quality[~(complete & np.isfinite(quality))] = np.nan
    beyond = (quality - np.clip(quality, qualities.min(), qualities.max())) / np.ptp(qualities)
    cause = "further from the categories than the best is from the worst"
    advice = " Check that the attributes are in the model's units."
    caveats.withhold(~(np.abs(beyond) <= 1) & ~caveats.withheld, cause, advice)
    caveats.add((beyond > 1e-9) & ~caveats.withheld, ABOVE)
    caveats.add((beyond < -1e-9) & ~caveats.withheld, BELOW)
    return rents_at(quality, qualities, rents), caveats


def _read_dwellings(data: RentalData, table: Table, caveats: _Caveats) -> tuple[Dwellings, Array]:
    """The dwellings, and which of them have no blank. A value beyond the end of a curve is moved to it."""
    labels, columns = data.categories.labels, {}
    table.require(*data.categories.attributes)
    for name in data.categories.attributes:
        x = table.labels(name, blank_ok=True) if name in labels else table.numbers(name, default=np.nan)
        caveats.withhold(x == "" if name in labels else np.isnan(x), f"{name}: blank")
        columns[name] = x
    complete = ~caveats.withheld
    for term in data.terms:
        if term.offset is not None:
            edge, x = -term.sign * data.values[term.offset], columns[term.attribute]
            beyond = complete & (term.sign * (x - edge) < 0)
            caveats.withhold(beyond, f"{term.attribute}: beyond {edge + 0.0:g}, where its curve ends")
            columns[term.attribute] = np.where(beyond, edge, x)
    dwellings = Dwellings(data, pd.DataFrame(columns))
    for name, codes in dwellings.codes.items():
        if len(unknown := pd.unique(columns[name][complete & (codes < 0)])):
            advice = f" It lacks {names(unknown)}. {suggestion(unknown[0], labels[name].columns)}"
            caveats.withhold(complete & (codes < 0), f"{name}: not in the model", advice)
    return dwellings, complete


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
