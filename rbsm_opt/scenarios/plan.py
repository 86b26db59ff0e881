"""A plan of scenarios: a list of them, crossed with a grid of values. Sweeps and stress tests read it."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Market
from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.scenarios.changes import ARITHMETIC, Change, ChangeSettings, changed, edited_parts, read_changes
from rbsm_opt.scenarios.common import MAX_SCENARIOS, among
from rbsm_opt.tables.sections import Document, Label, Many, Section, read_document

KEPT = {"land": ["rents", "shadow_prices"], "assignment": ["prices"], "rental": ["prices"]}  # result tables
ON_REQUEST = {
    "land": ["location", "supply", "bid_levels", "attributes", "regulation_costs", "vacancy", "spending"],
    "assignment": ["allocation", "chains"],
    "rental": ["occupancy"],
}
EFFECTS = ("benefits", "rent_changes")  # against the baseline
MEASURES = ("welfare", "total_profit", "mean_rent", "binding", "mean_min_price", "mean_max_price", "eta")
RUN = ("formulation", "solver", "iterations", "residual", "seconds")
COLUMNS = ("status", *MEASURES, "rent_basis", *RUN, "reason", "warnings")  # of a sweep, after the axes


class Listed(Section):
    name: Label
    change: Many[ChangeSettings] = []  # noqa: RUF012


class Axis(ChangeSettings):
    VERBS = ("set", *ARITHMETIC)
    name: Label = ""


class SweepSettings(Section):
    tables: Many[Label] | None = None
    change: Many[ChangeSettings] = []  # noqa: RUF012
    scenario: Many[Listed] = []  # noqa: RUF012
    vary: Many[Axis] = []  # noqa: RUF012


@dataclass(frozen=True, eq=False)
class Case:
    """One scenario: its cells in the sweep's table, and the changes that make it."""

    labels: dict[str, Any]
    changes: tuple[Change, ...]


@dataclass(frozen=True, eq=False)
class SweepPlan:
    cases: list[Case]
    tables: list[str]  # of each result, to keep
    baseline: Case | None  # what the cases are compared with, if `EFFECTS` are kept

    @property
    def files(self) -> set[Path]:
        return {change.file for case in self.cases for change in case.changes if change.file}


def read_plan(source: Document, market: Market) -> SweepPlan:
    document, folder = read_document(source, "sweep", SweepSettings)
    if not document.scenario and not document.vary:
        raise document.error(None, "there is nothing to sweep. Add a [[vary]] or a [[scenario]] section.")
    common = Case({}, read_changes(document.change, folder))
    listed, grid = _listed(document, folder), _grid(document, folder)
    per_listed = prod(map(len, grid))
    if (size := len(listed) * per_listed) > MAX_SCENARIOS:
        raise document.error("vary", f"there are {size:,} scenarios. Keep to {MAX_SCENARIOS:,} at most.")
    cases = []
    for parts in product([common], listed, *grid):
        labels = {name: label for part in parts for name, label in part.labels.items()}
        cases.append(Case(labels, tuple(change for part in parts for change in part.changes)))
    for case in cases[::per_listed]:  # a dry run: a misspelt name stops the sweep at once
        edited_parts(market, case.changes)
    tables = _tables(document, market, cases)
    return SweepPlan(cases, tables, common if set(tables) & set(EFFECTS) else None)


def _listed(document: SweepSettings, folder: Path) -> list[Case]:
    cases: dict[str, Case] = {}
    for section in document.scenario:
        if section.name in cases:
            raise section.error("name", f"two scenarios are called '{section.name}'. Rename one.")
        cases[section.name] = Case({"name": section.name}, read_changes(section.change, folder))
    return list(cases.values()) or [Case({}, ())]


def _grid(document: SweepSettings, folder: Path) -> list[list[Case]]:
    grid, taken = [], {"scenario", "name", *COLUMNS}
    for section in document.vary:
        change = Change.read(section, folder)
        if not isinstance(change.value, list) or not change.value:
            raise section.error(change.verb, f"give the values to try as a list: {change.verb} = [1, 2].")
        name = section.name or change.target
        if name in taken:
            raise section.error("name", f"the table already has a column '{name}'. Give this one a new name.")
        taken.add(name)
        grid.append([Case({name: _label(value)}, (replace(change, value=value),)) for value in change.value])
    return grid


def _label(value: Any) -> Any:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str, ensure_ascii=False)
    return value if isinstance(value, int | float) else getattr(value, "__name__", str(value))


def _tables(document: SweepSettings, market: Market, cases: list[Case]) -> list[str]:
    """Effects are kept unasked under free entry, where they rest on no assumed rent, and for new travel."""
    kept = KEPT[market.kind]
    known = [*kept, *ON_REQUEST[market.kind]]
    if isinstance(market, LandMarket):
        known += ["rent_burden", "demolition", *reader_of(market).zone_groups(), *EFFECTS]
        if data_of(market).free_entry or any(one.table == "travel" for case in cases for one in case.changes):
            kept = [*kept, *EFFECTS]
    return among(document, "tables", known) if "tables" in document else kept


@dataclass(frozen=True, eq=False)
class Variant:
    """One scenario of a stress test or of a robust policy, such as `draws` makes.

    Attributes
    ----------
    labels : dict
        The cells that describe it in a table, by column.
    apply : callable
        Given the market, it returns the scenario's market.
    """

    labels: Mapping[str, Any]
    apply: Callable[[LandMarket], LandMarket]


Scenarios = Document | Sequence[Variant]


def variants_of(source: Scenarios, market: LandMarket, folder: Path = Path()) -> list[Variant]:
    """A file's name starts in `folder`."""
    if isinstance(source, (str, PathLike, Mapping)):
        plan = read_plan(source if isinstance(source, Mapping) else folder / source, market)
        return [Variant(case.labels, partial(changed, changes=case.changes)) for case in plan.cases]
    if isinstance(source, Sequence) and source and all(isinstance(one, Variant) for one in source):
        return list(source)  # type: ignore[arg-type]
    raise InputError("The scenarios must be a sweep's file, its content as a dictionary, or `draws(...)`.")


def idle_axes(labels: pd.DataFrame, found: Sequence[Mapping[str, pd.DataFrame]]) -> Iterator[str]:
    """A warning for each column of labels in which scenarios differ alone, and never in their results.

    `found` has each scenario's tables of results, and none for one that failed.
    """
    texts = labels.astype(str).reset_index(drop=True)
    for axis in texts:
        keys = [texts[other] for other in texts if other != axis] or [pd.Series("", texts.index)]
        groups = [rows.index for _, rows in texts[axis].groupby(keys) if rows.nunique() > 1]
        alike = all(_same(found[rows[0]], found[n]) for rows in groups for n in rows[1:])
        if alike and any(found[rows[0]] for rows in groups):
            subject = "The listed scenarios differ in none" if axis == "name" else f"'{axis}' changes none"
            yield (
                f"{subject} of these results. Check that the model uses what is varied, that no table or "
                "later change overrides it, and, for a limit, that it binds."
            )


def _same(one: Mapping[str, pd.DataFrame], other: Mapping[str, pd.DataFrame]) -> bool:
    """But for the solver's rounding."""
    for name in one.keys() & other.keys():
        pair = one[name], other[name]
        a, b = (table.select_dtypes("number").astype(float).to_numpy() for table in pair)
        if a.shape != b.shape or not np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True):
            return False
        a, b = (table.select_dtypes(exclude="number").astype(str).fillna("").to_numpy() for table in pair)
        if not np.array_equal(a, b):
            return False
    return one.keys() == other.keys()
