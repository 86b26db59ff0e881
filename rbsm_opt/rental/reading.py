"""From tables and settings to validated arrays."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from rbsm_opt.rental.attributes import RESERVED
from rbsm_opt.rental.categories import Categories, read_categories
from rbsm_opt.rental.data import RentalData, SupplySteps, TasteGroup
from rbsm_opt.rental.incomes import read_incomes
from rbsm_opt.rental.listings import Listings, categorise
from rbsm_opt.rental.parameters import Values
from rbsm_opt.rental.settings import BINNING, OF_LISTINGS, RentalSettings
from rbsm_opt.rental.utility import (
    SEARCH_RANGE,
    Terms,
    read_consumption,
    read_label_terms,
    read_number_term,
)
from rbsm_opt.tables import column_key
from rbsm_opt.tables.schema import DeclaredTable

Tables = Mapping[str, DeclaredTable]

MOST_CATEGORIES = 5000  # the check compares each with every other


def read(tables: Tables, settings: RentalSettings) -> RentalData:
    categories, rows = _categories(tables, settings)
    if len(categories.index) > MOST_CATEGORIES:
        raise settings.error(
            "attributes",
            f"there are {len(categories.index):,} categories, but the limit is {MOST_CATEGORIES:,}. "
            "Give the attributes fewer bins or quantiles, or give some split = false.",
        )
    rents = np.ones(1) if categories.means is None else categories.means
    rent = float(np.median(rents))
    search = (float(rents.min()) / SEARCH_RANGE, float(rents.max()))
    lowest = settings.lowest_rent.parameter(guess=rents.min(), size=rents.min() / 4, search=search)
    terms, of_quality = _terms(settings, categories, rows)
    consumption, of_consumption = read_consumption(settings.utility, rent)
    incomes, of_incomes = read_incomes(settings.income, tables.get("incomes"), rent)
    households = settings.households or int(categories.counts.sum())
    return RentalData(
        categories,
        tuple(terms),
        consumption,
        incomes,
        {parameter.name: parameter for parameter in (*of_quality, lowest, *of_consumption, *of_incomes)},
        households,
        settings.outside,
        _groups(tables["tastes"], categories, households) if "tastes" in tables else (),
        _costs(tables["costs"], categories) if "costs" in tables else None,
        rows,
    )


def _categories(tables: Tables, settings: RentalSettings) -> tuple[Categories, Listings | None]:
    if ("categories" in tables) == ("listings" in tables):
        remedy = "Keep one of them." if "listings" in tables else 'Add one, or set listings = "FILE".'
        raise settings.error(None, f"a rental market has either categories.csv or listings.csv. {remedy}")
    if not (attributes := settings.attributes):
        remedy = "Add a section such as [attributes.size] for each column."
        raise settings.error("attributes", f"there are no attributes. {remedy}")
    for name, attribute in attributes.items():
        if column_key(name) in RESERVED:
            raise attribute.error(None, f"an attribute cannot be called '{name}'. Rename its column.")
    if "listings" in tables:
        if "shares" in tables:
            raise tables["shares"].error(None, "shares go with categories, not with listings. Remove it.")
        return categorise(tables["listings"], settings)
    for section in (settings, *attributes.values()):
        for key in (key for key in (*OF_LISTINGS, *BINNING) if key in section):
            raise section.error(key, f"{key} applies to listings, but this market has categories. Remove it.")
    return read_categories(tables["categories"], attributes, tables.get("shares")), None


def _terms(settings: RentalSettings, categories: Categories, rows: Listings | None) -> Terms:
    terms, parameters = [], []
    listed = rows.kept() if rows else categories.attributes
    for name, column in categories.attributes.items():
        section = settings.attributes[name]
        if categories.has_labels(name):
            own = read_label_terms(section, name, categories.label_shares(name), categories.counts)
        else:
            own = read_number_term(section, name, column, listed[name] if rows and rows.unsplit else column)
        terms += own[0]
        parameters += own[1]
    return terms, parameters


def _groups(table: DeclaredTable, categories: Categories, households: int) -> tuple[TasteGroup, ...]:
    table.only("group", "share", *categories.attributes)
    names, shares = table["group"], table["share"]
    if abs(shares.sum() - 1) > 1e-6:
        raise table.error(None, f"the shares add up to {shares.sum():g}. Make them add up to 1.")
    sizes = np.diff(np.rint(households * np.cumsum(shares) / shares.sum()), prepend=0)
    weights = {name: table.numbers(name, default=1.0) for name in categories.attributes}
    return tuple(
        TasteGroup(name, int(sizes[row]), {attribute: column[row] for attribute, column in weights.items()})
        for row, name in enumerate(names)
        if sizes[row]
    )


def _costs(table: DeclaredTable, categories: Categories) -> SupplySteps:
    return SupplySteps(
        table.positions("category", categories.index), table["units"].astype(np.int64), table["cost"]
    )


def summarised_settings(data: RentalData, settings: dict[str, Any], values: Values) -> dict[str, Any]:
    """The settings of the same market with categories in place of listings, and with these values.

    They state the households, so that a change in a category's count is a change in supply alone.
    """
    settings = {key: value for key, value in deepcopy(settings).items() if key not in OF_LISTINGS}
    for section in settings["attributes"].values():
        for key in BINNING:
            section.pop(key, None)
    for name, parameter in data.parameters.items():
        if values[name] is not None:
            parameter.write(settings, values[name])
    return settings | {"households": data.households}
