"""Categories of dwellings, as the user gives them or as they are counted from listings.

An attribute holds quantities, which get a slope, or labels, which get an effect each. Each combination of the
attributes' bins and labels is a category. It has its listings' mean of each quantity and their shares of each
label, so its quality is the mean of theirs. Every listing that is left out is accounted for.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.rental.schema import Array, Attribute, RentalSettings
from rbsm_opt.tables import Table, column_key
from rbsm_opt.tables.schema import DeclaredTable
from rbsm_opt.words import amount

PLUS = " + "  # joins two attributes in the table `shares`, and their labels
_MANY = 0.2  # the share of listings that thin categories may take, unless min_count is stated
_TOO_THIN = "{:.0%} of the listings are in categories with fewer than {}, and would be left out. {}"
_COARSER = "Give the attributes fewer bins or quantiles, give some split = false, or set min_count."


class Categories:
    """The tables `categories`, indexed by category, and `shares`, if some category mixes labels."""

    def __init__(self, attributes: Iterable[str], table: pd.DataFrame, shares: pd.DataFrame | None) -> None:
        self.attributes, self.table = list(attributes), table
        self.shares: Any = shares
        self.index, self.counts = table.index, table["count"].to_numpy()
        self.mixed = [name for name in self.attributes if name not in table]
        numbers = table.select_dtypes("number")
        self.labels = {name: self._label_shares(name) for name in self.attributes if name not in numbers}

    def _label_shares(self, name: str) -> pd.DataFrame:
        """The share of each category's dwellings (rows) that has each label, the commonest first."""
        if name in self.table:
            shares = pd.get_dummies(self.table[name], dtype=float)
        else:
            own = self.shares[self.shares["attribute"] == name]
            shares = own.set_index(["category", "label"])["share"].unstack().reindex(self.index).fillna(0.0)
        return shares.iloc[:, np.argsort(-np.round(self.counts @ shares.to_numpy(), 6), kind="stable")]

    def observed(self) -> tuple[Array, Array]:
        """The mean rents, and each category's sum of squares around its mean."""
        if "mean" not in self.table:
            remedy = "Add the columns 'mean' and 'sd' to its categories, or give it listings."
            raise InputError(f"This market has no observed rents. {remedy}")
        return self.table["mean"].to_numpy(), (self.counts - 1) * self.table["sd"].to_numpy() ** 2

    def series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.index, name=name, copy=True)


def read_categories(
    table: DeclaredTable, attributes: Mapping[str, Attribute], shares: DeclaredTable | None
) -> Categories:
    """Summaries as the user gives them. Columns that no attribute names are ignored."""
    index, columns = table["category"], {}
    listed = set() if shares is None else set(shares["attribute"])
    for name, section in attributes.items():
        if name not in listed:
            columns[name] = table.labels(name) if _holds_labels(table, section, name) else table.numbers(name)
        elif name in table or section.model_fields_set - {"effects"}:
            cause = f"the table shares gives the labels of '{name}', so it needs no column in {table.name}"
            raise section.error(None, f"{cause} and no setting but effects. Remove those, or its rows.")
    columns["count"] = table["count"].astype(np.int64)
    if "mean" in table or "sd" in table:
        columns |= {name: table.required(name) for name in ("mean", "sd")}
    if table["markup"].any():
        columns["markup"] = table["markup"]
    if shares is None or not listed & attributes.keys():
        return Categories(attributes, pd.DataFrame(columns, index), None)
    rows = {name: shares[name] for name in ("category", "attribute", "label", "share")}
    rows["category"] = index[shares.positions("category", index)]
    categories = Categories(attributes, pd.DataFrame(columns, index), pd.DataFrame(rows))
    for name in categories.mixed:
        totals = categories.labels[name].sum(axis=1)
        for category, total in totals[abs(totals - 1) > 1e-6].items():
            cause = f"the shares of {name} in '{category}' add up to {total:g}"
            raise shares.error(None, f"{cause}. Make them add up to 1.")
    return categories


def _holds_labels(table: Table, section: Attribute, name: str) -> bool:
    """As its settings say. Without any, words are labels and numbers are quantities."""
    if name not in table:
        raise section.error(None, f"{table.name} has no column '{name}'. {suggestion(name, table.columns)}")
    if section.model_fields_set - {"split"}:
        return "effects" in section
    labels, remedy = table.labels(name, blank_ok=True), f"give '{name}' effects = \"free\""
    cells = [cell for cell in pd.unique(labels) if cell]
    try:
        table.numbers(name, default=np.nan)
    except InputError as error:
        if 2 * sum(cell[0].isalpha() for cell in cells) > len(cells):
            return True
        raise InputError(f"{error} If the column holds labels, {remedy}.") from None
    for code in (cell for cell in cells if cell.isdecimal() and len(cell) > 2 and cell.startswith("0")):
        cause = f"{name} '{code}' is written like a code. If it is one, {remedy}"
        raise table.error(int(np.argmax(labels == code)), f'{cause}, and otherwise coefficient = "free".')
    return False


class Listings:
    """Listings in categories. `rows` has the rent and the attributes, and is indexed by position in `table`.

    `faults` says why some of the rows cannot be used. The others are `usable`, and those that are not in a
    thin category are `kept`, one category after another.
    """

    def __init__(self, table: Table, settings: RentalSettings, rows: pd.DataFrame, faults: pd.Series) -> None:
        self.table, self.rows, self.faults = table, rows, faults
        self.usable = rows.drop(faults.index, errors="ignore")
        cells, names = _cells(self.usable, settings.attributes)
        counts, least = np.bincount(cells), settings.min_count
        if (thin := counts < least).all():
            raise table.error(None, _TOO_THIN.format(1, least, _COARSER))
        self.thin = pd.Series(counts[thin], names[thin], name="count")
        few = pd.Series(f"category has fewer than {least} listings", self.usable.index[thin[cells]])
        self.reasons = pd.concat([faults, few]).sort_index()
        order = np.argsort(cells, kind="stable")
        self.kept = self.usable.iloc[order[~thin[cells[order]]]]
        self.rents = self.kept[settings.rent].to_numpy()
        self.categories = self._summary(settings, names[~thin], counts[~thin])

    def _summary(self, settings: RentalSettings, names: pd.Index, counts: Array) -> Categories:
        cells, numbers = np.repeat(np.arange(len(names)), counts), self.kept.select_dtypes("number")
        table = self.kept.iloc[np.cumsum(counts) - counts].reset_index(drop=True)
        # Measured from a category's first listing, so that equal numbers have exactly that mean.
        excess = (numbers - table[numbers.columns].to_numpy()[cells]).groupby(cells)
        table[numbers.columns] += excess.mean()
        mixed = [name for name, own in settings.attributes.items() if not own.split and name not in numbers]
        rents = {"count": counts, "mean": table[settings.rent], "sd": excess[settings.rent].std()}
        table = table[list(settings.attributes)].drop(columns=mixed).assign(**rents).set_axis(names)
        shares = []
        for some in *combinations(mixed, 1), *combinations(mixed, 2):  # pairs show which labels go together
            labels = self.kept[some[0]] if len(some) == 1 else self.kept[some[0]] + PLUS + self.kept[some[1]]
            share = labels.groupby(cells).value_counts(normalize=True).sort_index()
            cell, label = (share.index.get_level_values(level) for level in (0, 1))
            keys = {"category": names[cell], "attribute": PLUS.join(some), "label": label}
            shares.append(pd.DataFrame({**keys, "share": share.to_numpy()}))
        return Categories(settings.attributes, table, pd.concat(shares, ignore_index=True) if mixed else None)

    def left_out(self) -> pd.DataFrame:
        places = [self.table.place(row) for row in self.reasons.index]
        return pd.DataFrame({"place": places, "reason": self.reasons.to_numpy()}, dtype=object)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"left_out": self.left_out(), "thin_categories": self.thin.reset_index()}

    def account(self, reasons: pd.Series) -> str:
        if reasons.empty:
            return f"All {len(self.rows):,} listings are used."
        causes = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.value_counts().items())
        return f"{len(reasons):,} of {len(self.rows):,} listings are left out: {causes}."


def _cells(rows: pd.DataFrame, attributes: Mapping[str, Attribute]) -> tuple[Array, pd.Index]:
    """Each row's combination of bins, and the name of each combination that occurs."""
    binned = {name: _binned(rows[name], section) for name, section in attributes.items() if section.split}
    cells = np.zeros(1, np.int64)
    for codes, bins in binned.values():  # numbered afresh each time, so that the numbers cannot overflow
        _, firsts, cells = np.unique(cells * len(bins) + codes, return_index=True, return_inverse=True)
    parts = [[f"{name} {bins[code]}" for code in codes[firsts]] for name, (codes, bins) in binned.items()]
    return cells, pd.Index([", ".join(part) for part in zip(*parts, strict=True)], name="category")


def _binned(column: pd.Series, section: Attribute) -> tuple[Array, list[str]]:
    """A bin holds its lower edge, and the last holds both. Without bins each value stands alone."""
    codes, distinct = pd.factorize(column, sort=True)
    edges, parts = section.bins, section.quantiles or len(distinct)
    if parts < len(distinct):
        edges = [*np.unique(np.quantile(column, np.arange(parts) / parts, method="higher")), distinct[-1]]
    if edges is None:
        return codes, [_shown(value) for value in distinct]
    bins = [f"{_shown(low)} to {_shown(high)}" for low, high in pairwise(edges)]
    return np.searchsorted(edges[1:-1], column, side="right"), bins


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


def read_listings(table: Table, settings: RentalSettings) -> Listings:
    """Leave out the rows that are blank or out of range, and refuse those that look like mistakes."""
    if (rent := settings.rent) not in table:
        remedy = f'Name the column of rents in the setting rent = "NAME". {suggestion(rent, table.columns)}'
        raise table.error(None, f"no column '{rent}'. {remedy}")
    if not any(section.split for section in settings.attributes.values()):
        cause = "no attribute splits the listings, so there are no categories to compete"
        remedy = "Let the one that matters most split, as in size = { quantiles = 10 }."
        raise settings.error("attributes", f"{cause}. {remedy}")
    rents = table.numbers(rent, default=np.nan)
    columns, faults = {rent: rents}, _out_of_range(rent, rents, settings.rent_range, "rent_range")
    faults[f"{rent}: not above 0"] = rents <= 0
    for name, section in settings.attributes.items():
        if _holds_labels(table, section, name):
            columns[name] = _labels(table, name)
            faults[f"{name}: blank"] = columns[name] == ""
        else:
            columns[name] = table.numbers(name, default=np.nan)
            faults |= _out_of_range(name, columns[name], section.range, "range")
            faults |= _out_of_range(name, columns[name], section.bins, "the bins")
    found = pd.DataFrame(faults)
    reasons = found[found.any(axis=1)].idxmax(axis=1)  # a row keeps its first
    if len(reasons) == len(table):
        first = f" The first, on {table.place(0)}: {reasons[0]}." if len(table) else ""
        raise table.error(None, f"no listing can be used.{first} Give each its rent and attributes.")

    listings = Listings(table, settings, pd.DataFrame(columns), reasons)
    usable, counts = listings.usable, listings.categories.counts
    for name, section in settings.attributes.items():
        if name not in listings.categories.labels and not (section.bins or section.range):
            _refuse_stray_quantities(table, usable[name])
    if "min_count" not in settings and (share := listings.thin.sum() / len(usable)) > _MANY:
        table.doubt(None, _TOO_THIN.format(share, settings.min_count, _COARSER))
    if "rent_range" not in settings:
        _refuse_stray_rents(table, usable[rent], np.zeros(len(usable), int))
        _refuse_stray_rents(table, listings.kept[rent], np.repeat(np.arange(len(counts)), counts))
    return listings


def _out_of_range(name: str, x: Array, edges: list[float] | None, what: str) -> dict[str, Array]:
    """The rows to leave out, by reason."""
    outside = {f"{name}: outside {what}": (x < edges[0]) | (x > edges[-1])} if edges else {}
    return {f"{name}: blank": np.isnan(x), **outside}


def _labels(table: Table, name: str) -> Array:
    """Of labels that differ only in case, width, spacing or a closing full stop, the rarer is refused."""
    labels, usual = table.labels(name, blank_ok=True), dict[str, str]()
    for label in pd.Series(labels[labels != ""]).value_counts().index:
        if (other := usual.setdefault(column_key(label).rstrip("."), label)) != label:
            row = int(np.argmax(labels == label))
            table.doubt(row, f"{name} is '{label}' here and '{other}' elsewhere. Spell it one way.")
    return labels


def _refuse_stray_quantities(table: Table, x: pd.Series) -> None:
    """Those further from the median than ten times the span of the middle 80%."""
    low, middle, high = np.quantile(x, [0.1, 0.5, 0.9], method="nearest")
    for row in x.index[(abs(x - middle) > 10 * (high - low)) & (high > low)][:1]:
        cause = f"{x.name} is {x[row]:,.10g}, but most listings have {low:,.10g} to {high:,.10g}"
        table.doubt(row, f"{cause}. Correct it, or give '{x.name}' range = [lowest, highest].")


def _refuse_stray_rents(table: Table, rents: pd.Series, groups: Array) -> None:
    """Those over 5 times their group's median or under a fiftieth of it, and six deviations out in logs.

    One such rent would decide a fit. A low one can do less harm, so it must lie further out.
    """
    logs = pd.Series(np.log(rents))
    gaps = logs - logs.groupby(groups).transform("median")
    deviation = 1.48 * gaps.abs().median()  # as of a normal, whatever the strays
    strays = gaps[(gaps.abs() > 6 * deviation) & ~gaps.between(-np.log(50), np.log(5))]
    for row in sorted(strays.index)[:1]:
        usual = amount(rents[row] / np.exp(gaps[row]))
        cause = f"{rents.name} is {rents[row]:,.10g}, but like listings let for about {usual}"
        table.doubt(row, f"{cause}. Correct it, or limit the rents with rent_range = [lowest, highest].")
