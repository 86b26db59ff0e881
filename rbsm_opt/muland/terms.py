"""mu-Land's bid terms, coefficient * X^p * Y^q, as tastes for attributes where they can be."""

import math
from dataclasses import dataclass, field

import numpy as np

from rbsm_opt.core.formats import as_text
from rbsm_opt.land.interface import Array, Mask
from rbsm_opt.muland.reading import MulandFolder
from rbsm_opt.tables import column_key
from rbsm_opt.words import counted, listing

SOURCES = ("agents", "real_estates_zones", "agents_zones", "zones")  # in the order of their selectors
RESERVED = {"agent", "zone", "type", "count", "stock", "submarket", "income", "value"}


@dataclass(frozen=True, eq=False)
class Factor:
    """A column raised to a power."""

    source: str
    name: str
    values: Array  # broadcasts to [option, agent]


@dataclass(eq=False)
class BidFunctions:
    total: Array  # [option, agent]: the sum of all terms
    bids: Array  # [option, agent]: the terms that vary by agent and place together, or by agent alone
    attributes: dict[str, Array] = field(default_factory=dict)  # [option]
    of_zones: set[str] = field(default_factory=set)  # the attributes that are the same for all types
    tastes: dict[str, Array] = field(default_factory=dict)  # [agent]
    used: int = 0
    warnings: list[str] = field(default_factory=list)


def column_names(source: MulandFolder) -> dict[tuple[str, int], str]:
    """Each column's header, made distinct from all others and from the names that a model reserves."""
    names, taken = {}, set(RESERVED)
    for file in ("zones", "real_estates_zones", "agents"):
        for column, name in enumerate(source.sheets[file].table.columns):
            while column_key(name) in taken:
                name = f"{name}_{file}"
            names[file, column] = name
            taken.add(column_key(name))
    return names


@np.errstate(all="ignore")
def convert_terms(source: MulandFolder, bidding: Mask) -> BidFunctions:
    """`bidding` [option, agent] says where a term needs a value."""
    sheet, names = source.sheets["bids_functions"], column_names(source)
    markets, groups, coefficients = sheet.labels(0), sheet.labels(1), sheet.numbers(3)
    agent_groups, unmatched = source.sheets["agents"].labels(2), []
    terms = BidFunctions(total=np.zeros(bidding.shape), bids=np.zeros(bidding.shape))
    for row, coefficient in enumerate(coefficients):
        agents = (source.agent_market == markets[row]) & (agent_groups == groups[row])
        if not agents.any():
            unmatched.append(row)
            continue
        x, y = (_factor(source, names, row, first) for first in (4, 9))
        if x is None and coefficient and sheet.numbers(8)[row]:
            raise sheet.table.error(row, "X has an exponent but no selector. Select a column, or write 0.")
        factors = [factor for factor in (x, y) if factor is not None]
        values = np.where(bidding & agents, coefficient * math.prod(f.values for f in factors), 0.0)
        for option, agent in np.argwhere(~np.isfinite(values))[:1]:
            raise sheet.table.error(
                row,
                f"the term in {listing([factor.name for factor in factors])} has no finite value for agent "
                f"{source.agents[agent]} on {source.option(option)}. Check the exponent, and that "
                "agents_zones.csv has the row if the term needs it.",
            )
        _add(terms, factors, coefficient * agents, values)
        terms.total += values
        terms.used += 1
    if unmatched:
        pairs = dict.fromkeys(f"market {markets[row]} group {groups[row]}" for row in unmatched)
        terms.warnings.append(
            f"{sheet.name}: {len(unmatched):,} of {counted(len(sheet), 'bid term')} match no agent and are "
            f"left out, as in mu-Land. They are for {listing(list(pairs))}; see column 3 of agents.csv."
        )
    return terms


def _add(terms: BidFunctions, factors: list[Factor], taste: Array, values: Array) -> None:
    """Factors of the agent go into the taste, and those of the place into the attribute."""
    of_place = [factor for factor in factors if factor.source in ("zones", "real_estates_zones")]
    if not of_place or any(factor.source == "agents_zones" for factor in factors):
        terms.bids += values
        return
    for factor in factors:
        if factor.source == "agents":
            taste = np.where(taste != 0, taste * factor.values, 0.0)
    name = "*".join(factor.name for factor in of_place)
    attribute = np.prod([factor.values[:, 0] for factor in of_place], axis=0)
    terms.attributes[name] = np.where(np.isfinite(attribute), attribute, 0.0)  # nobody bids with those
    terms.tastes[name] = terms.tastes.get(name, 0.0) + np.where(np.isfinite(taste), taste, 0.0)
    if all(factor.source == "zones" for factor in of_place):
        terms.of_zones.add(name)


def _factor(source: MulandFolder, names: dict[tuple[str, int], str], row: int, first: int) -> Factor | None:
    """What the first non-zero of four selectors picks, raised to the exponent that follows them."""
    sheet = source.sheets["bids_functions"]
    selectors = [int(sheet.numbers(first + k, minimum=0, whole=True)[row]) for k in range(4)]
    if not any(selectors):
        return None
    file, selector = next(pair for pair in zip(SOURCES, selectors, strict=True) if pair[1])
    if file not in source.sheets:
        raise sheet.table.error(row, f"the term needs {file}.csv, which is missing. Add it to the folder.")
    picked = source.sheets[file]
    if file == "agents_zones":
        column = 2 if selector == 3 else 3
        name, values = picked.table.columns[column], picked.grid(column, source.agents, source.zones)
        values = source.of_options(values.T)
    elif (file, selector - 1) not in names:
        raise sheet.table.error(
            row,
            f"the term selects column {selector} of {picked.name}, which has {len(picked.table.columns)}. "
            "Selectors count from 1 and include the keys.",
        )
    else:
        name, values = names[file, selector - 1], picked.numbers(selector - 1)
        if file != "agents":
            values = (source.of_options(values) if file == "zones" else values)[:, None]
        if file == "zones" and source.zones_by == "position":  # so it may differ within a zone
            file, name = "real_estates_zones", f"{name}_by_position"
    power = float(sheet.numbers(first + 4)[row])
    return Factor(file, name if power == 1 else f"{name}^{as_text(power)}", values**power)
