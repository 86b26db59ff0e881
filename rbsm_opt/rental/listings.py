"""From raw listings to categories, with an account of every row that is left out."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.rental.attributes import holds_labels
from rbsm_opt.rental.categories import Categories, pair_shares
from rbsm_opt.rental.parameters import Array
from rbsm_opt.rental.settings import Attribute, RentalSettings
from rbsm_opt.tables import Table, column_key
from rbsm_opt.tables.sections import Section
from rbsm_opt.words import amount

_MANY = 0.2  # the share of listings that thin categories may take, unless min_count is stated


@dataclass(frozen=True)
class Listings:
    """What became of the rows."""

    table: Table
    rent: str  # the name of that column
    columns: dict[str, Array]  # the rent and the attributes as they were read, for every row
    usable: Array  # the rows with a rent and every attribute, those of thin categories included
    rows: list[Array]  # that were kept, by category
    reasons: pd.Series  # why a row was left out, by its position
    thin: pd.Series  # the count of each category that was left out
    unsplit: bool  # whether some attribute counts towards quality without splitting the categories

    def kept(self) -> dict[str, Array]:
        """The columns of the rows that were kept, one category after another."""
        rows = np.concatenate(self.rows)
        return {name: column[rows] for name, column in self.columns.items()}

    def left_out(self) -> pd.DataFrame:
        places = [self.table.place(row) for row in self.reasons.index]
        return pd.DataFrame({"place": places, "reason": self.reasons.to_numpy()}, dtype=object)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"left_out": self.left_out(), "thin_categories": self.thin.reset_index()}

    def account(self, reasons: pd.Series) -> str:
        total, lost = len(self.table), len(reasons)
        if not lost:
            return f"All {total:,} listings are used."
        causes = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.value_counts().items())
        return f"{lost:,} of {total:,} listings are left out: {causes}."


def categorise(table: Table, settings: RentalSettings) -> tuple[Categories, Listings]:
    """A category for each combination of bins, with its listings' mean numbers and shares of labels."""
    attributes, least, rent = settings.attributes, settings.min_count, settings.rent
    reasons = np.full(len(table), "", object)
    rents = _rents(table, settings, reasons)
    columns = {name: _attribute(table, section, name, reasons) for name, section in attributes.items()}
    rows = np.flatnonzero(reasons == "")
    if not len(rows):
        first = f" The first, on {table.place(0)}: {reasons[0]}." if len(table) else ""
        raise table.error(None, f"no listing can be used.{first} Give each its rent and attributes.")

    usable, splitting = rows, [name for name, section in attributes.items() if section.split]
    if not splitting:
        cause = "no attribute splits the listings, so there are no categories to compete"
        remedy = "Let the one that matters most split, as in size = { quantiles = 10 }."
        raise settings.error("attributes", f"{cause}. {remedy}")
    cells, labels = _cells({name: columns[name][rows] for name in splitting}, attributes)
    counts = np.bincount(cells)
    thick = counts >= least
    share = counts[~thick].sum() / len(rows)
    too_thin = (
        f"{share:.0%} of the listings are in categories with fewer than {least}, and would be left out. "
        "Give the attributes fewer bins or quantiles, give some split = false, or set min_count."
    )
    if share == 1:
        raise table.error(None, too_thin)
    if share > _MANY and "min_count" not in settings:
        table.doubt(None, too_thin)
    if "rent_range" not in settings:
        _refuse_stray_rents(table, rent, rents, rows, np.zeros_like(cells))
        _refuse_stray_rents(table, rent, rents, rows[thick[cells]], cells[thick[cells]])
    reasons[rows[~thick[cells]]] = f"category has fewer than {least} listings"
    rows, cells = rows[thick[cells]], (np.cumsum(thick) - 1)[cells[thick[cells]]]
    groups = np.split(rows[np.argsort(cells, kind="stable")], np.cumsum(counts[thick])[:-1])

    typical, mixed = {name: _typical(column, groups) for name, column in columns.items()}, {}
    for name, column in columns.items():
        if column.dtype == object and name not in splitting:
            codes, mixed[name] = pd.factorize(column[rows], sort=True)
            typical[name] = np.zeros((len(groups), len(mixed[name])))
            np.add.at(typical[name], (cells, codes), 1)
            typical[name] /= counts[thick, None]
    deviations = np.array([np.std(rents[group] - rents[group[0]], ddof=1) for group in groups])
    pairs = pair_shares(labels[thick].to_numpy()[cells], {name: columns[name][rows] for name in mixed})
    means = _typical(rents, groups)
    categories = Categories(labels[thick], counts[thick], typical, means, deviations, mixed, pairs)
    lost = np.flatnonzero(reasons != "")
    left_out, thin = pd.Series(reasons[lost], lost), pd.Series(counts[~thick], labels[~thick], name="count")
    unsplit = len(splitting) < len(columns)
    return categories, Listings(
        table, rent, {rent: rents, **columns}, usable, groups, left_out, thin, unsplit
    )


def _leave_out(reasons: Array, rows: Array, reason: str) -> None:
    """A row keeps the first reason it is given."""
    rows = np.flatnonzero(rows)
    reasons[rows[reasons[rows] == ""]] = reason


def _numbers(table: Table, column: str, reasons: Array, section: Section, key: str) -> Array:
    """A row is left out if its cell is blank, or outside the range that the setting `key` gives."""
    numbers = table.numbers(column, default=np.nan)
    _leave_out(reasons, np.isnan(numbers), f"{column}: blank")
    if key in section:
        lowest, highest = getattr(section, key)
        _leave_out(reasons, (numbers < lowest) | (numbers > highest), f"{column}: outside {key}")
    return numbers


def _rents(table: Table, settings: RentalSettings, reasons: Array) -> Array:
    if (column := settings.rent) not in table:
        remedy = f'Name the column of rents in the setting rent = "NAME". {suggestion(column, table.columns)}'
        raise table.error(None, f"no column '{column}'. {remedy}")
    rents = _numbers(table, column, reasons, settings, "rent_range")
    _leave_out(reasons, rents <= 0, f"{column}: not above 0")
    return rents


def _refuse_stray_rents(table: Table, column: str, rents: Array, rows: Array, groups: Array) -> None:
    """One such rent would decide a fit. A low one can do less harm, so it must lie further out."""
    logs = pd.Series(np.log(rents[rows]))
    gaps = (logs - logs.groupby(groups).transform("median")).to_numpy()
    deviation = 1.48 * np.median(np.abs(gaps))  # as of a normal, whatever the strays
    for n in np.flatnonzero((np.abs(gaps) > 6 * deviation) & ((gaps > np.log(5)) | (gaps < -np.log(50))))[:1]:
        table.doubt(
            rows[n],
            f"{column} is {rents[rows[n]]:,.10g}, but like listings let for about "
            f"{amount(rents[rows[n]] / np.exp(gaps[n]))}. Correct it, or say which rents to use with "
            "rent_range = [lowest, highest].",
        )


def _refuse_stray_numbers(table: Table, name: str, numbers: Array) -> None:
    low, middle, high = np.nanquantile(numbers, [0.1, 0.5, 0.9], method="nearest")
    for row in np.flatnonzero((np.abs(numbers - middle) > 10 * (high - low)) & (high > low))[:1]:
        table.doubt(
            row,
            f"{name} is {numbers[row]:,.10g}, but most listings have {low:,.10g} to {high:,.10g}. "
            f"Correct it, or say which to use by giving '{name}' range = [lowest, highest].",
        )


def _refuse_two_spellings(table: Table, name: str, labels: Array) -> None:
    """Of labels that differ only in case, width, spacing or a closing full stop, the rarer is named."""
    usual: dict[str, str] = {}
    for label in pd.Series(labels[labels != ""]).value_counts().index:
        if (other := usual.setdefault(column_key(str(label)).rstrip("."), str(label))) != label:
            table.doubt(
                int(np.argmax(labels == label)),
                f"{name} is '{label}' here and '{other}' elsewhere. Spell it one way.",
            )


def _attribute(table: Table, section: Attribute, name: str, reasons: Array) -> Array:
    if holds_labels(table, section, name):
        labels = table.labels(name, blank_ok=True)
        _refuse_two_spellings(table, name, labels)
        _leave_out(reasons, labels == "", f"{name}: blank")
        return labels
    numbers = _numbers(table, name, reasons, section, "range")
    if "range" not in section and "bins" not in section and (reasons == "").any():
        _refuse_stray_numbers(table, name, np.where(reasons == "", numbers, np.nan))
    if edges := section.bins:
        _leave_out(reasons, (numbers < edges[0]) | (numbers > edges[-1]), f"{name}: outside the bins")
    return numbers


def _cells(columns: dict[str, Array], attributes: dict[str, Attribute]) -> tuple[Array, pd.Index]:
    """Each row's combination of bins, and the label of each combination that occurs."""
    binned = {name: _binned(column, attributes[name]) for name, column in columns.items()}
    cells = np.zeros(1, np.int64)
    for codes, names in binned.values():
        _, firsts, cells = np.unique(cells * len(names) + codes, return_index=True, return_inverse=True)
    parts = [[f"{name} {names[code]}" for code in codes[firsts]] for name, (codes, names) in binned.items()]
    return cells, pd.Index([", ".join(part) for part in zip(*parts, strict=True)], name="category")


def _binned(column: Array, section: Attribute) -> tuple[Array, list[str]]:
    """A bin holds its lower edge, and the last holds both. Without bins each value stands alone."""
    codes, distinct = pd.factorize(column, sort=True)
    if column.dtype == object:
        return codes, list(distinct)
    edges, parts = section.bins, section.quantiles or len(distinct)
    if edges is None and parts < len(distinct):
        starts = np.quantile(column, np.arange(parts) / parts, method="higher")
        edges = [*np.unique(starts), distinct[-1]]
    if edges is None:
        return codes, [_shown(value) for value in distinct]
    names = [f"{_shown(low)} to {_shown(high)}" for low, high in pairwise(edges)]
    return np.searchsorted(edges[1:-1], column, side="right"), names


def _shown(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def _typical(column: Array, groups: list[Array]) -> Array:
    """Each group's label or mean. Equal numbers have exactly that number as their mean."""
    firsts = column[[group[0] for group in groups]]
    if column.dtype == object:
        return firsts
    return firsts + np.array([np.mean(column[group] - column[group[0]]) for group in groups])
