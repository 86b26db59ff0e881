"""From tables and settings to validated arrays."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from rbsm_opt.rental import listings
from rbsm_opt.rental.categories import Categories, read_categories
from rbsm_opt.rental.data import Group, RentalData, Supply
from rbsm_opt.rental.incomes import read_incomes
from rbsm_opt.rental.parameters import FREE, Parameter, Values, read_parameter
from rbsm_opt.rental.utility import CURVE, FAR, Term, read_consumption, read_label_terms, read_number_term
from rbsm_opt.tables import Settings, Table

TABLES = {  # with their columns of labels
    "categories": ("category",),
    "listings": (),
    "incomes": (),
    "tastes": ("group",),
    "costs": ("category",),
}
SETTINGS = ("lowest_rent", "households", "outside", *listings.SETTINGS, "utility", "income", "attributes")
MOST_CATEGORIES = 5000  # the check compares each with every other


def read(tables: Mapping[str, Table], settings: Settings) -> RentalData:
    settings.only(*SETTINGS)
    categories, rows = _categories(tables, settings)
    if len(categories.index) > MOST_CATEGORIES:
        raise settings.error(
            "attributes",
            f"there are {len(categories.index):,} categories, but the limit is {MOST_CATEGORIES:,}. "
            "Give the attributes fewer bins or quantiles.",
        )
    rents = np.ones(1) if categories.means is None else categories.means
    rent = float(np.median(rents))
    search = (float(rents.min()) / FAR, float(rents.max()))
    lowest = read_parameter(
        settings, ("lowest_rent",), FREE, guess=rents.min(), size=rents.min() / 4, search=search, minimum=0
    )
    terms, of_quality = _terms(settings.section("attributes"), categories)
    consumption, of_consumption = read_consumption(settings.section("utility"), rent)
    incomes, of_incomes = read_incomes(settings.section("income"), tables.get("incomes"), rent)
    households = settings.integer("households", int(categories.counts.sum()), minimum=1, maximum=1e15)
    return RentalData(
        categories,
        tuple(terms),
        consumption,
        incomes,
        {parameter.name: parameter for parameter in (*of_quality, lowest, *of_consumption, *of_incomes)},
        households,
        settings.number("outside", None),
        _groups(tables["tastes"], categories, households) if "tastes" in tables else (),
        _costs(tables["costs"], categories) if "costs" in tables else None,
        rows,
    )


def _categories(
    tables: Mapping[str, Table], settings: Settings
) -> tuple[Categories, listings.Listings | None]:
    if ("categories" in tables) == ("listings" in tables):
        remedy = "Keep one of them." if "listings" in tables else 'Add one, or set listings = "FILE".'
        raise settings.error(None, f"a rental market has either categories.csv or listings.csv. {remedy}")
    attributes = settings.section("attributes")
    if not len(attributes):
        raise settings.error(
            "attributes", "there are no attributes. Add a section such as [attributes.size] for each column."
        )
    for name in attributes:
        section = attributes.section(name)
        section.only("effects", *(() if "effects" in section else ("coefficient", *CURVE, *listings.BINNING)))
    if "listings" in tables:
        return listings.categorise(tables["listings"], settings)
    for section in (settings, *map(attributes.section, attributes)):
        for key in section:
            if key in (*listings.SETTINGS, *listings.BINNING):
                raise section.error(
                    key, f"{key} applies to listings, but this market has categories. Remove it."
                )
    return read_categories(tables["categories"], attributes), None


def _terms(attributes: Settings, categories: Categories) -> tuple[list[Term], list[Parameter]]:
    terms, parameters = [], []
    for name, column in categories.attributes.items():
        section = attributes.section(name)
        if column.dtype == object:
            own_terms, own_parameters = read_label_terms(section, name, column, categories.counts)
        else:
            own_terms, own_parameters = read_number_term(section, name, column)
        terms += own_terms
        parameters += own_parameters
    return terms, parameters


def _groups(table: Table, categories: Categories, households: int) -> tuple[Group, ...]:
    table.only("group", "share", *categories.attributes)
    names, shares = table.index("group"), table.numbers("share", minimum=0)
    if abs(shares.sum() - 1) > 1e-6:
        raise table.error(None, f"the shares add up to {shares.sum():g}. Make them add up to 1.")
    sizes = np.diff(np.rint(households * np.cumsum(shares) / shares.sum()), prepend=0)
    weights = {name: table.numbers(name, default=1.0) for name in categories.attributes}
    return tuple(
        Group(name, int(sizes[row]), {attribute: column[row] for attribute, column in weights.items()})
        for row, name in enumerate(names)
        if sizes[row]
    )


def _costs(table: Table, categories: Categories) -> Supply:
    table.only("category", "units", "cost")
    units = table.numbers("units", minimum=1, maximum=1e12, whole=True).astype(np.int64)
    return Supply(table.positions("category", categories.index), units, table.numbers("cost", minimum=0))


def summarised_settings(data: RentalData, settings: dict[str, Any], values: Values) -> dict[str, Any]:
    """The settings of the same market with categories in place of listings, and with these values."""
    settings = {key: value for key, value in deepcopy(settings).items() if key not in listings.SETTINGS}
    for section in settings["attributes"].values():
        for key in listings.BINNING:
            section.pop(key, None)
    for name, parameter in data.parameters.items():
        if values[name] is not None:
            parameter.write(settings, values[name])
    return settings
